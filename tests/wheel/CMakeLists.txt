# The code that includes MuJoCo, and its tests, once more against the wheel from PyPI.
if(NOT TARGET flexplore_systems OR NOT FLEXPLORE_WITH_MUJOCO OR NOT MUJOCO_LIBRARY)
  return()
endif()
get_filename_component(programs "${FLEXPLORE_PYTHON}" DIRECTORY)
file(GLOB library CONFIGURE_DEPENDS
  ${programs}/../lib/python3*/site-packages/mujoco/libmujoco.so.*)
if(NOT library)
  add_test(NAME test_mujoco_wheel COMMAND ${CMAKE_COMMAND} -E echo
    "${FLEXPLORE_PYTHON} has no MuJoCo; install third_party/requirements-tests.txt")
  set_tests_properties(test_mujoco_wheel PROPERTIES FAIL_REGULAR_EXPRESSION "no MuJoCo")
  return()
endif()
list(GET library 0 library)
get_filename_component(library ${library} ABSOLUTE)
get_filename_component(wheel ${library} DIRECTORY)

add_executable(test_mujoco_wheel ${PROJECT_SOURCE_DIR}/models/mujoco/simulator.cpp
  ../systems/mjcf_arm_test.cpp ../systems/mujoco_test.cpp)
set_target_properties(test_mujoco_wheel PROPERTIES UNITY_BUILD ON)
target_compile_options(test_mujoco_wheel PRIVATE -O0)
target_compile_definitions(test_mujoco_wheel PRIVATE FLEXPLORE_HAS_MUJOCO)
target_include_directories(test_mujoco_wheel SYSTEM PRIVATE ${wheel}/include)
# The systems' archive without its target, which would bring the other MuJoCo.
add_dependencies(test_mujoco_wheel flexplore_systems)
target_link_libraries(test_mujoco_wheel PRIVATE
  $<TARGET_FILE:flexplore_systems> flexplore_benchmark test_support ${library})
add_test(NAME test_mujoco_wheel COMMAND test_mujoco_wheel)
