# A user's project. tests/programs/test_packaging.py copies it out of the checkout and builds it.
cmake_minimum_required(VERSION 3.21)
project(consumer LANGUAGES CXX)

if(REPOSITORY)
  include(FetchContent)
  FetchContent_Declare(flexplore GIT_REPOSITORY ${REPOSITORY} GIT_TAG main ${FOLDERS})
  FetchContent_MakeAvailable(flexplore)
else()
  find_package(flexplore 1.0 REQUIRED)
endif()

add_executable(consumer main.cpp)
target_link_libraries(consumer PRIVATE flexplore::flexplore)
target_compile_options(consumer PRIVATE -march=native)
