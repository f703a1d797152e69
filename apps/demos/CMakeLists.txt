# A demo is one unit with the system that it explores, so that LibTorch is parsed once. The library
# records a module's forward and then runs its own code, so optimising this unit would gain nothing.
foreach(demo cartpole quadrotor)
  add_executable(flexplore-${demo}
    ${demo}.cpp demo.cpp ${PROJECT_SOURCE_DIR}/models/systems/${demo}.cpp)
  set_target_properties(flexplore-${demo} PROPERTIES UNITY_BUILD ON)
  target_compile_options(flexplore-${demo} PRIVATE -O0)
  target_link_libraries(flexplore-${demo} PRIVATE flexplore_recording flexplore_core flexplore_torch
    flexplore_archives)
endforeach()

add_executable(flexplore-rail rail.cpp)
target_compile_options(flexplore-rail PRIVATE -O0)
target_link_libraries(flexplore-rail PRIVATE flexplore_recording flexplore_core flexplore_torch
  flexplore_archives)
