# OpenBLAS is the yardstick for a loop of equal calls.
find_library(OPENBLAS_LIBRARY openblas)
if(OPENBLAS_LIBRARY)
  add_executable(flexplore-speed main.cpp network.cpp)
  target_link_libraries(flexplore-speed PRIVATE flexplore_apps ${OPENBLAS_LIBRARY})
endif()
