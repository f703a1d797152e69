# Zip archives and .pt2 models, without LibTorch. It comes after logs/formats.cmake, which looks for
# libzip. Without that or nlohmann's JSON, a .pt2 file is refused with what to install.
file(GLOB archive_sources CONFIGURE_DEPENDS ${CMAKE_CURRENT_LIST_DIR}/*.cpp)
add_library(flexplore_archives OBJECT ${archive_sources})
set_target_properties(flexplore_archives PROPERTIES
  UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0 POSITION_INDEPENDENT_CODE ON)
target_compile_options(flexplore_archives PRIVATE $<$<CONFIG:Release>:-O1>)
target_include_directories(flexplore_archives PUBLIC include src)
target_link_libraries(flexplore_archives PUBLIC Eigen3::Eigen fmt::fmt)

find_package(nlohmann_json QUIET)
set(pt2_status "not read, without libzip and nlohmann_json")
if(FLEXPLORE_WITH_LIBZIP AND FLEXPLORE_LIBZIP_INCLUDE_DIR AND FLEXPLORE_LIBZIP_LIBRARY)
  target_compile_definitions(flexplore_archives PRIVATE FLEXPLORE_HAS_LIBZIP=1)
  target_include_directories(flexplore_archives SYSTEM PRIVATE ${FLEXPLORE_LIBZIP_INCLUDE_DIR})
  target_link_libraries(flexplore_archives PRIVATE ${FLEXPLORE_LIBZIP_LIBRARY})
  if(nlohmann_json_FOUND)
    target_compile_definitions(flexplore_archives PRIVATE FLEXPLORE_HAS_PT2=1)
    target_link_libraries(flexplore_archives PRIVATE nlohmann_json::nlohmann_json)
    set(pt2_status "read")
  endif()
endif()
message(STATUS "torch.export .pt2 models: ${pt2_status}")
