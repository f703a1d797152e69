# Each pytest file is one test, so that ctest runs them side by side.
set(FLEXPLORE_OTHER_PYTHON "" CACHE FILEPATH
    "A Python with another version of torch, to exchange models with")
if(NOT FLEXPLORE_BUILD_APPS)
  return()
endif()

set(environment FLEXPLORE_BIN=${PROJECT_BINARY_DIR}/bin
                FLEXPLORE_OTHER_PYTHON=${FLEXPLORE_OTHER_PYTHON})
file(GLOB files CONFIGURE_DEPENDS test_*.py *_test.py)
foreach(file ${files})
  get_filename_component(name ${file} NAME)
  add_test(NAME ${name} COMMAND ${FLEXPLORE_PYTHON} -B -m pytest -q -p no:cacheprovider ${file})
  set_tests_properties(${name} PROPERTIES LABELS python ENVIRONMENT "${environment}")
endforeach()
# The longest start first, so that no core is idle at the end.
set_tests_properties(test_wheel.py test_packaging.py test_proving_ground.py test_run_and_bench.py
  PROPERTIES COST 100)
