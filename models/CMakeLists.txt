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
# Robot files need a current MuJoCo, so that of FLEXPLORE_PYTHON comes before the system's.
get_filename_component(programs "${FLEXPLORE_PYTHON}" DIRECTORY)
file(GLOB wheel CONFIGURE_DEPENDS ${programs}/../lib/python3*/site-packages/mujoco/libmujoco.so.*)
find_path(MUJOCO_INCLUDE_DIR mujoco/mujoco.h)
find_library(MUJOCO_LIBRARY mujoco)
set(mujoco_headers ${MUJOCO_INCLUDE_DIR})
set(mujoco ${MUJOCO_LIBRARY})
if(wheel AND (NOT mujoco OR mujoco MATCHES "^/usr/lib/"))
  list(GET wheel 0 mujoco)
  get_filename_component(mujoco ${mujoco} ABSOLUTE)
  get_filename_component(mujoco_headers ${mujoco}/../include ABSOLUTE)
endif()
if(FLEXPLORE_WITH_MUJOCO AND mujoco_headers AND mujoco)
  file(GLOB mujoco_sources CONFIGURE_DEPENDS mujoco/*.cpp)
  target_sources(flexplore_systems PRIVATE ${mujoco_sources})
  set_source_files_properties(mujoco/mechanism_models.cpp mujoco/plant.cpp PROPERTIES UNITY_GROUP torch)
  target_compile_definitions(flexplore_systems PUBLIC FLEXPLORE_HAS_MUJOCO)
  target_include_directories(flexplore_systems SYSTEM PUBLIC ${mujoco_headers})
  target_link_libraries(flexplore_systems PUBLIC ${mujoco})
  set(FLEXPLORE_MUJOCO ${mujoco} PARENT_SCOPE)
else()
  message(STATUS "Building without MuJoCo: no dm-pendulum, dm-cartpole or MJCF files")
endif()
