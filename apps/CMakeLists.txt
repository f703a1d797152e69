find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(Threads REQUIRED)

# A folder with a CMakeLists.txt is a program of its own. The others make one library, except for
# the commands, which register themselves and so must be linked whole.
file(GLOB programs CONFIGURE_DEPENDS */CMakeLists.txt)
list(TRANSFORM programs REPLACE "/CMakeLists.txt$" "")
file(GLOB commands CONFIGURE_DEPENDS cli/main.cpp commands/*.cpp)
file(GLOB sources CONFIGURE_DEPENDS */*.cpp)
list(REMOVE_ITEM sources ${commands})
foreach(program ${programs})
  file(GLOB own ${program}/*.cpp)
  list(REMOVE_ITEM sources ${own})
endforeach()

include(jobs/jobs.cmake)

# Recording a run and reporting it, which is all that a demo needs. Nothing here is a hot loop.
file(GLOB recording cli/program.cpp experiment/*.cpp)
list(FILTER recording EXCLUDE REGEX "/experiment/comparison.cpp$")
list(REMOVE_ITEM sources ${recording} ${page_sources} ${job_sources})
add_library(flexplore_recording STATIC ${recording})
set_target_properties(flexplore_recording PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_compile_options(flexplore_recording PRIVATE -Og)
target_link_libraries(flexplore_recording
  PUBLIC flexplore_pages flexplore_benchmark PRIVATE ${CMAKE_DL_LIBS})

# Headers take most of the compile time, so files are compiled in a few units.
file(GLOB shared_unit cli/*.cpp experiment/*.cpp report/*.cpp serve/*.cpp sweep/*.cpp)
list(REMOVE_ITEM shared_unit ${commands} ${recording} ${page_sources} ${job_sources})
set_source_files_properties(${shared_unit} PROPERTIES UNITY_GROUP shared)
file(GLOB swingup_unit competitors/*.cpp swingup/*.cpp task/*.cpp)
set_source_files_properties(${swingup_unit} PROPERTIES UNITY_GROUP swingup)
file(GLOB command_unit commands/*.cpp)
set_source_files_properties(${command_unit} PROPERTIES UNITY_GROUP commands)

add_library(flexplore_apps STATIC ${sources})
target_link_libraries(flexplore_apps
  PUBLIC flexplore_jobs flexplore_recording flexplore_systems
  nlohmann_json::nlohmann_json Threads::Threads)

option(FLEXPLORE_WITH_MPI "Share sweeps among MPI ranks, if MPI is found" ON)
if(FLEXPLORE_WITH_MPI)
  set(MPI_CXX_SKIP_MPICXX ON)
  find_package(MPI QUIET COMPONENTS CXX)
endif()
if(FLEXPLORE_WITH_MPI AND MPI_CXX_FOUND)
  target_compile_definitions(flexplore_apps PRIVATE FLEXPLORE_HAS_MPI)
  target_link_libraries(flexplore_apps PRIVATE MPI::MPI_CXX)
else()
  message(STATUS "Building without MPI: a sweep runs on one machine")
endif()

add_executable(flexplore_command ${commands})
set_target_properties(flexplore_command PROPERTIES OUTPUT_NAME flexplore)
set_target_properties(flexplore_apps flexplore_command PROPERTIES
  UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
set_source_files_properties(cli/main.cpp PROPERTIES
  COMPILE_DEFINITIONS FLEXPLORE_VERSION="${PROJECT_VERSION}" COMPILE_OPTIONS -O0)
target_link_libraries(flexplore_command PRIVATE flexplore_apps CLI11::CLI11)

foreach(program ${programs})
  add_subdirectory(${program})
endforeach()
