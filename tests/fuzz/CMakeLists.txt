# run.sh builds and runs these with Clang. Other builds only list them, for the linter.
function(add_fuzzer parser library)
  add_executable(fuzz_${parser} EXCLUDE_FROM_ALL ${parser}.cpp)
  target_include_directories(fuzz_${parser} PRIVATE ..)
  target_link_libraries(fuzz_${parser} PRIVATE ${library})
  target_link_options(fuzz_${parser} PRIVATE -fsanitize=fuzzer)
endfunction()

add_fuzzer(log test_pendulum)
add_fuzzer(checkpoint test_pendulum)
add_fuzzer(serve request_parser)
add_fuzzer(pt2 flexplore_archives)
