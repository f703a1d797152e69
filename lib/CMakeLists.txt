# Parsing LibTorch and Eigen takes most of the compile time, so the sources are compiled in a few
# units. Highway includes its files once for each processor, so those stay alone.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS src/*.cpp)
file(GLOB torch_sources CONFIGURE_DEPENDS src/torch/*.cpp)
list(REMOVE_ITEM sources ${torch_sources})
list(FILTER sources EXCLUDE REGEX "/src/archives/[^/]*$")
foreach(source ${sources})
  file(RELATIVE_PATH name ${CMAKE_CURRENT_SOURCE_DIR}/src ${source})
  if(name MATCHES "/(sweeps|stage_sum|kernels|layer_kernels|floats|product|eigen_pairs|linear_start|matrix_functions).cpp$")
    continue()
  elseif(name MATCHES "^compiled/(machine/|jacobian|linearizers)")
    set(group machine)
  elseif(name MATCHES "^(model|compiled|support)/")
    set(group model)
  elseif(name MATCHES "^fit/black_box/")
    set(group black_box)
  elseif(name MATCHES "^(fit|control)/|^estimate/shooting")
    set(group fit)
  elseif(name MATCHES "^estimate/rivals/")
    set(group rivals)
  elseif(name MATCHES "^estimate/layers/|/layer_flex|/kronecker")
    set(group layers)
  elseif(name MATCHES "^plan/safety/")
    set(group safety)
  elseif(name MATCHES "^(data|codegen)/")
    set(group data)
  elseif(name MATCHES "^(plant|estimate/information|estimate/learners)/")
    set(group learners)
  else()
    string(REGEX MATCH "^[a-z]+" group ${name})
  endif()
  set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${group})
endforeach()

# These leave their plain loops to the vectoriser.
set_source_files_properties(src/support/floats.cpp src/estimate/layers/layer_kernels.cpp PROPERTIES
  COMPILE_OPTIONS $<$<CONFIG:Release>:-O3>)

# All that apps and models may see of the sources, without the code: link the library too.
file(MAKE_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}/support_headers)
file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR}/src/support
     ${CMAKE_CURRENT_BINARY_DIR}/support_headers/support SYMBOLIC)
add_library(flexplore_support INTERFACE)
target_include_directories(flexplore_support INTERFACE
  ${CMAKE_CURRENT_BINARY_DIR}/support_headers include ${PROJECT_SOURCE_DIR}/models/include)
target_link_libraries(flexplore_support INTERFACE Eigen3::Eigen fmt::fmt)

# A demo only takes steps, so it links the code of a step and does not wait for the rest.
set(core_sources ${sources})
list(FILTER core_sources EXCLUDE REGEX
  "/src/(codegen/|control/|design/|linear/|fit/|fit/[a-z_]+/|data/[a-z]+/|data/windows|estimate/shooting)[^/]*$")
list(REMOVE_ITEM sources ${core_sources})
find_package(Threads REQUIRED)
add_library(flexplore_core OBJECT ${core_sources})
add_library(flexplore_rest OBJECT ${sources})
foreach(part flexplore_core flexplore_rest)
  set_target_properties(${part} PROPERTIES
    UNITY_BUILD ON UNITY_BUILD_MODE GROUP POSITION_INDEPENDENT_CODE ON)
  target_compile_options(${part} PRIVATE -fno-semantic-interposition -fno-math-errno)
  target_include_directories(${part} PRIVATE include src)
  target_link_libraries(${part} PRIVATE Eigen3::Eigen fmt::fmt hwy::hwy Threads::Threads)
endforeach()
find_path(XBYAK_INCLUDE_DIR xbyak/xbyak.h)
if(XBYAK_INCLUDE_DIR)
  target_include_directories(flexplore_core SYSTEM PRIVATE ${XBYAK_INCLUDE_DIR})
else()
  message(STATUS "Building without Xbyak: no machine code, so integrators are several times slower")
endif()
include(src/data/logs/formats.cmake)
include(src/archives/archives.cmake)

# The Python wheel needs nothing more.
if(NOT TARGET flexplore::torch)
  return()
endif()

# at::RecordFunction has another layout without NDEBUG, and LibTorch is shipped with it. This code
# spends its time inside LibTorch, so optimising it further would gain nothing.
add_library(flexplore_torch OBJECT ${torch_sources})
set_target_properties(flexplore_torch PROPERTIES
  UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0 POSITION_INDEPENDENT_CODE ON)
target_compile_definitions(flexplore_torch PRIVATE NDEBUG)
target_compile_options(flexplore_torch PRIVATE $<$<CONFIG:Release>:-O1>)
target_include_directories(flexplore_torch PRIVATE include src)
target_link_libraries(flexplore_torch PRIVATE flexplore::torch Eigen3::Eigen fmt::fmt)

add_library(flexplore SHARED)
add_library(flexplore::flexplore ALIAS flexplore)
target_compile_features(flexplore PUBLIC cxx_std_20)
target_include_directories(flexplore
  PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
  INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/models/include>)
target_link_libraries(flexplore PUBLIC flexplore::torch Eigen3::Eigen
  PRIVATE flexplore_core flexplore_rest flexplore_archives flexplore_torch)
# Symbols are bound at load time, so that the first steps do not pay for it.
target_link_options(flexplore PRIVATE LINKER:-z,now
  LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map LINKER:-Bsymbolic-functions)
set_target_properties(flexplore PROPERTIES
  VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR}
  LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
