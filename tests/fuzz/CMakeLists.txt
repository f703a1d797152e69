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

# The reader needs no LibTorch, and is fuzzed much faster without it.
file(GLOB reader CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/lib/src/logs/*.cpp)
add_executable(fuzz_log log.cpp ${reader})
target_include_directories(fuzz_log PRIVATE
  ${PROJECT_SOURCE_DIR}/lib/include ${PROJECT_SOURCE_DIR}/lib/src)
target_link_libraries(fuzz_log PRIVATE Eigen3::Eigen fmt::fmt)

target_compile_options(flexplore PRIVATE -fsanitize=fuzzer-no-link ${checks})
add_executable(fuzz_checkpoint checkpoint.cpp)
target_link_libraries(fuzz_checkpoint PRIVATE test_pendulum)
