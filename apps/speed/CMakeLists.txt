# OpenBLAS is the yardstick for a loop of equal calls.
find_library(OPENBLAS_LIBRARY openblas)
if(OPENBLAS_LIBRARY)
  add_executable(flexplore-speed main.cpp arms.cpp network.cpp)
  set_source_files_properties(arms.cpp network.cpp PROPERTIES UNITY_GROUP torch)
  set_target_properties(flexplore-speed PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  target_link_libraries(flexplore-speed PRIVATE flexplore_apps ${OPENBLAS_LIBRARY})
endif()
