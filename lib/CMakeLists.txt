# Files in src/model/torch include LibTorch. They are compiled as one unit, to parse it once.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS src/*.cpp)
file(GLOB torch_sources CONFIGURE_DEPENDS src/model/torch/*.cpp)
set_source_files_properties(${torch_sources} PROPERTIES UNITY_GROUP torch)

add_library(flexplore SHARED ${sources})
add_library(flexplore::flexplore ALIAS flexplore)
set_target_properties(flexplore PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
target_compile_features(flexplore PUBLIC cxx_std_20)
target_compile_options(flexplore PRIVATE -fno-semantic-interposition -fno-math-errno)
target_include_directories(flexplore
  PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
  INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/models/include>
  PRIVATE src)
target_link_libraries(flexplore PUBLIC flexplore::torch Eigen3::Eigen PRIVATE fmt::fmt hwy::hwy)
target_link_options(flexplore PRIVATE
  LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map LINKER:-Bsymbolic-functions)
set_target_properties(flexplore PROPERTIES
  VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR}
  LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
