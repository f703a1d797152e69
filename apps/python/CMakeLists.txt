# The Python package. pip builds it through pyproject.toml. A build with tests puts it in python/.
if(NOT SKBUILD)
  if(NOT FLEXPLORE_BUILD_TESTS)
    return()
  endif()
  set(Python_EXECUTABLE ${FLEXPLORE_PYTHON})
endif()
execute_process(COMMAND ${Python_EXECUTABLE} -m nanobind --cmake_dir
  OUTPUT_STRIP_TRAILING_WHITESPACE OUTPUT_VARIABLE nanobind_ROOT)
if(NOT nanobind_ROOT AND NOT SKBUILD)
  message(WARNING "The Python package is not built, so its tests will fail: ${Python_EXECUTABLE} "
    "has no nanobind. Run third_party/install.sh tests.")
  return()
endif()
find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(Threads REQUIRED)
find_package(nanobind CONFIG REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS native/*.cpp)
# A domain of its own keeps our translation of exceptions away from other modules.
nanobind_add_module(_native NB_DOMAIN flexplore NB_SUPPRESS_WARNINGS NOMINSIZE ${sources})
target_compile_options(nanobind-static PRIVATE -w)
set_target_properties(_native PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_compile_options(_native PRIVATE -O1)
target_compile_definitions(_native PRIVATE FLEXPLORE_VERSION="${PROJECT_VERSION}")
target_link_libraries(_native PRIVATE
  flexplore_jobs flexplore_core flexplore_rest flexplore_archives Threads::Threads)
target_link_options(_native PRIVATE LINKER:-z,now
  LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/native/exports.map)

if(SKBUILD)
  set_target_properties(_native PROPERTIES INSTALL_RPATH $ORIGIN)
  install(TARGETS _native DESTINATION flexplore)
  return()
endif()
set(package ${PROJECT_BINARY_DIR}/python/flexplore)
set_target_properties(_native PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${package})
file(GLOB old_links ${package}/*.py*)
file(REMOVE ${old_links} ${package}/py.typed)
file(MAKE_DIRECTORY ${package})
file(GLOB files CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR}/flexplore
  flexplore/*.py flexplore/*.pyi flexplore/py.typed)
foreach(file ${files})
  file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR}/flexplore/${file} ${package}/${file} SYMBOLIC)
endforeach()
