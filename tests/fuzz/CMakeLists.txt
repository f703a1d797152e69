# run.sh builds and runs the fuzzers. Other builds only compile them, on request, for the linter.
option(FLEXPLORE_BUILD_FUZZERS "Build the libFuzzer programs; needs Clang" OFF)
if(NOT FLEXPLORE_BUILD_FUZZERS)
  add_library(fuzz_sources OBJECT EXCLUDE_FROM_ALL log.cpp checkpoint.cpp)
  target_link_libraries(fuzz_sources PRIVATE test_pendulum)
  return()
endif()

set(checks -fsanitize=address,undefined -fno-sanitize-recover=all)
add_compile_options(-fsanitize=fuzzer-no-link ${checks})
add_link_options(-fsanitize=fuzzer ${checks})

# A fuzzer holds the sources that it tests.
function(add_fuzzer name)
  list(TRANSFORM ARGN PREPEND ${PROJECT_SOURCE_DIR}/lib/src/)
  file(GLOB sources CONFIGURE_DEPENDS ${ARGN})
  add_executable(fuzz_${name} ${name}.cpp ${sources})
  target_include_directories(fuzz_${name} PRIVATE
    .. ${PROJECT_SOURCE_DIR}/lib/include ${PROJECT_SOURCE_DIR}/lib/src)
  target_link_libraries(fuzz_${name} PRIVATE Eigen3::Eigen fmt::fmt)
endfunction()

add_fuzzer(log logs/*.cpp)

# Clang cannot compile our use of LibTorch 1.13 as C++20, so the models come from the usual build.
add_fuzzer(checkpoint
  *.cpp checkpoint/*.cpp information/*.cpp learners/*.cpp policies/*.cpp transitions/*.cpp)
target_link_libraries(fuzz_checkpoint PRIVATE ${PROJECT_SOURCE_DIR}/build/tests/logs/libtest_pendulum.a
  ${PROJECT_SOURCE_DIR}/build/lib/libflexplore.so flexplore::torch hwy::hwy)
