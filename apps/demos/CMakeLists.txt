add_library(flexplore_demo OBJECT demo.cpp)
target_link_libraries(flexplore_demo PUBLIC flexplore_apps)

foreach(demo cartpole quadrotor)
  add_executable(flexplore-${demo} ${demo}.cpp)
  target_link_libraries(flexplore-${demo} PRIVATE flexplore_demo)
endforeach()
