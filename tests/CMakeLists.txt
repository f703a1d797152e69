find_package(doctest REQUIRED)

# One program for each group of folders. Files named *_torch_test.cpp include LibTorch, and each
# program compiles those as one unit, and the rest as another.
function(add_suite name)
  cmake_parse_arguments(SUITE "" "" "FOLDERS;LIBRARIES" ${ARGN})
  list(TRANSFORM SUITE_FOLDERS APPEND /*_test.cpp)
  file(GLOB sources CONFIGURE_DEPENDS ${SUITE_FOLDERS})
  if(NOT sources)
    return()
  endif()
  add_executable(${name} ${sources})
  set_source_files_properties(${sources} PROPERTIES UNITY_GROUP plain)
  list(FILTER sources INCLUDE REGEX _torch_test.cpp)
  set_source_files_properties(${sources} PROPERTIES UNITY_GROUP torch)
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  target_link_libraries(${name} PRIVATE test_support ${SUITE_LIBRARIES})
  add_test(NAME ${name} COMMAND ${name})
endfunction()

# Tests spend their time inside the library, so they are optimised only lightly.
add_compile_options($<IF:$<CONFIG:Sanitize>,-O0,-O1>)

file(GLOB support CONFIGURE_DEPENDS support/*.cpp)
add_library(test_support STATIC ${support})
# The file with doctest's main stays alone, so that the long runs can link the rest.
list(FILTER support EXCLUDE REGEX "/(test|exported|allocations).cpp$")
set_source_files_properties(${support} PROPERTIES UNITY_GROUP torch)
set_target_properties(test_support PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
target_include_directories(test_support PUBLIC . ${PROJECT_SOURCE_DIR}/lib/src)
target_compile_definitions(test_support PUBLIC TEST_FOLDER="${CMAKE_CURRENT_SOURCE_DIR}")
target_link_libraries(test_support PUBLIC flexplore::flexplore doctest::doctest fmt::fmt)

add_suite(test_model FOLDERS model LIBRARIES hwy::hwy)
add_suite(test_explorer FOLDERS dynamics estimate explorer information learners policies)
add_suite(test_control FOLDERS control)
add_suite(test_logs FOLDERS logs)
if(TARGET flexplore_apps)
  add_suite(test_apps FOLDERS systems apps LIBRARIES flexplore_apps)
endif()

file(GLOB programs CONFIGURE_DEPENDS */CMakeLists.txt)
foreach(program ${programs})
  get_filename_component(folder ${program} DIRECTORY)
  add_subdirectory(${folder})
endforeach()
