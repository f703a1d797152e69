add_suite(test_design FOLDERS ${CMAKE_CURRENT_SOURCE_DIR})

# A long run, built on request and kept out of CI.
add_executable(design EXCLUDE_FROM_ALL ../soak/design.cpp)
set_target_properties(design PROPERTIES OUTPUT_NAME flexplore-design)
target_link_libraries(design PRIVATE test_support fmt::fmt)
