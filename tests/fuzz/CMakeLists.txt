# run.sh builds and runs these with Clang. Other builds only list them, for the linter.
foreach(parser log checkpoint)
  add_executable(fuzz_${parser} EXCLUDE_FROM_ALL ${parser}.cpp)
  target_link_libraries(fuzz_${parser} PRIVATE test_pendulum)
  target_link_options(fuzz_${parser} PRIVATE -fsanitize=fuzzer)
endforeach()
