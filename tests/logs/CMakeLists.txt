# The plant and the models that the fit's tests share with the soak and the fuzzers.
add_library(test_pendulum STATIC pendulum.cpp)
target_include_directories(test_pendulum PUBLIC ..)
target_link_libraries(test_pendulum PUBLIC flexplore::flexplore)
target_link_libraries(test_logs PRIVATE test_pendulum)
