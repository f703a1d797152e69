# A benchmark, not a test. It is here because it needs the library's private headers.
if(TARGET flexplore-speed)
  add_executable(flexplore-parts parts.cpp)
  target_include_directories(flexplore-parts PRIVATE ${PROJECT_SOURCE_DIR}/lib/src)
  target_link_libraries(flexplore-parts PRIVATE flexplore_apps ${OPENBLAS_LIBRARY})
endif()
