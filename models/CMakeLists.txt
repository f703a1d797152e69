# What the built-in systems share. It needs no LibTorch, and a demo needs no more of this folder.
add_library(flexplore_benchmark STATIC systems/benchmark.cpp)
target_include_directories(flexplore_benchmark PUBLIC .)
target_link_libraries(flexplore_benchmark PUBLIC flexplore_support flexplore::torch)

# Each system holds a LibTorch module, so they are compiled as one unit, to parse it once.
file(GLOB sources CONFIGURE_DEPENDS systems/*.cpp zoo/*.cpp)
list(FILTER sources EXCLUDE REGEX "/benchmark.cpp$")
set_source_files_properties(${sources} PROPERTIES UNITY_GROUP torch)

add_library(flexplore_systems STATIC ${sources} registry/registry.cpp)
set_target_properties(flexplore_systems PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
target_link_libraries(flexplore_systems PUBLIC flexplore_benchmark flexplore::flexplore)

# Debian's CMake package for MuJoCo needs OpenGL, which a simulation does not.
option(FLEXPLORE_WITH_MUJOCO "Simulate MJCF files, if MuJoCo is found" ON)
find_path(MUJOCO_INCLUDE_DIR mujoco/mujoco.h)
find_library(MUJOCO_LIBRARY mujoco)
if(FLEXPLORE_WITH_MUJOCO AND MUJOCO_INCLUDE_DIR AND MUJOCO_LIBRARY)
  file(GLOB mujoco_sources CONFIGURE_DEPENDS mujoco/*.cpp)
  target_sources(flexplore_systems PRIVATE ${mujoco_sources})
  set_source_files_properties(mujoco/mechanism_models.cpp mujoco/plant.cpp PROPERTIES UNITY_GROUP torch)
  target_compile_definitions(flexplore_systems PUBLIC FLEXPLORE_HAS_MUJOCO)
  target_include_directories(flexplore_systems SYSTEM PUBLIC ${MUJOCO_INCLUDE_DIR})
  target_link_libraries(flexplore_systems PUBLIC ${MUJOCO_LIBRARY})
else()
  message(STATUS "Building without MuJoCo: no dm-pendulum, dm-cartpole or MJCF files")
endif()
