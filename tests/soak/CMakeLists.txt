# Long runs, built on request and kept out of CI.
foreach(program soak noise continuous purposes capacity)
  add_executable(${program} EXCLUDE_FROM_ALL ${program}.cpp)
  set_target_properties(${program} PROPERTIES OUTPUT_NAME flexplore-${program})
  target_link_libraries(${program} PRIVATE test_pendulum test_support fmt::fmt)
endforeach()
if(TARGET flexplore_apps)
  target_link_libraries(capacity PRIVATE flexplore_apps)
endif()
