# The C++ blocks of the manual as one program, which tests/programs/test_docs.py builds.
find_program(FLEXPLORE_ANY_PYTHON python3 HINTS /usr/bin REQUIRED)
file(GLOB pages CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/README.md ${PROJECT_SOURCE_DIR}/docs/*.md)
add_custom_command(OUTPUT blocks.cpp
  COMMAND ${FLEXPLORE_ANY_PYTHON} ${CMAKE_CURRENT_SOURCE_DIR}/blocks.py blocks.cpp
  DEPENDS blocks.py ${pages})

add_executable(docs_examples EXCLUDE_FROM_ALL blocks.cpp)
target_include_directories(docs_examples PRIVATE ..)
target_link_libraries(docs_examples PRIVATE flexplore::flexplore)
# Examples name results that they do not use, and hide the preamble's names.
target_compile_options(docs_examples PRIVATE -O0 -Wno-unused -Wno-unused-parameter -Wno-shadow)
