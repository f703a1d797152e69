# What the commands and the Python package share. It needs no LibTorch, and has no hot loop.
set(apps ${PROJECT_SOURCE_DIR}/apps)

# Pages and records, which a demo also needs.
file(GLOB page_sources CONFIGURE_DEPENDS ${apps}/measure/*.cpp ${apps}/report/*.cpp)
list(FILTER page_sources EXCLUDE REGEX "/report/((design|fit|linear|order)_[a-z]+|json|roles).cpp$")
add_library(flexplore_pages STATIC ${page_sources})
target_compile_options(flexplore_pages PRIVATE -Og)
target_include_directories(flexplore_pages PUBLIC ${apps} ${PROJECT_SOURCE_DIR}/models)
target_link_libraries(flexplore_pages PUBLIC flexplore_support)

file(GLOB job_sources CONFIGURE_DEPENDS
  ${apps}/cli/*.cpp ${apps}/jobs/*.cpp ${apps}/report/design_*.cpp ${apps}/report/fit_*.cpp
  ${apps}/report/linear_*.cpp ${apps}/report/order_*.cpp ${apps}/report/roles.cpp ${apps}/serve/*.cpp)
list(FILTER job_sources EXCLUDE REGEX "/(main|program|model_flag|channel|request|session).cpp$")
add_library(flexplore_jobs STATIC ${job_sources})
target_compile_options(flexplore_jobs PRIVATE -O1)
target_link_libraries(flexplore_jobs PUBLIC flexplore_pages)

set_target_properties(flexplore_pages flexplore_jobs PROPERTIES
  UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0 POSITION_INDEPENDENT_CODE ON)
