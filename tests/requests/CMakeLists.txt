# The parser of serve's requests, alone, so that the sanitized build needs no other part of apps.
find_package(nlohmann_json REQUIRED)
add_library(request_parser STATIC ${PROJECT_SOURCE_DIR}/apps/serve/request.cpp)
target_include_directories(request_parser PUBLIC
  ${PROJECT_SOURCE_DIR}/apps ${PROJECT_SOURCE_DIR}/lib/include ${PROJECT_SOURCE_DIR}/lib/src)
target_link_libraries(request_parser
  PUBLIC Eigen3::Eigen PRIVATE fmt::fmt nlohmann_json::nlohmann_json)

add_suite(test_requests FOLDERS ${CMAKE_CURRENT_SOURCE_DIR} LIBRARIES request_parser)
