# The build takes the MuJoCo from PyPI. This has the code that includes MuJoCo, and its tests, once
# more against the system's older one.
if(NOT TARGET flexplore_systems OR NOT FLEXPLORE_WITH_MUJOCO OR NOT MUJOCO_LIBRARY)
  return()
endif()
add_executable(test_system_mujoco ${PROJECT_SOURCE_DIR}/models/mujoco/simulator.cpp
  ../systems/mjcf_arm_test.cpp ../systems/mujoco_test.cpp ../systems/robot_test.cpp)
set_target_properties(test_system_mujoco PROPERTIES UNITY_BUILD ON)
target_compile_options(test_system_mujoco PRIVATE -O0)
target_compile_definitions(test_system_mujoco PRIVATE FLEXPLORE_HAS_MUJOCO)
target_include_directories(test_system_mujoco SYSTEM PRIVATE ${MUJOCO_INCLUDE_DIR})
# The systems' archive without its target, which would bring the other MuJoCo.
add_dependencies(test_system_mujoco flexplore_systems)
target_link_libraries(test_system_mujoco PRIVATE
  $<TARGET_FILE:flexplore_systems> flexplore_benchmark test_support ${MUJOCO_LIBRARY})
add_test(NAME test_system_mujoco COMMAND test_system_mujoco)
