# For a fetched copy that is built in its own folder build/. Its compiler then sees the same
# relative paths and flags as in the checkout, so ccache supplies each object whose source and
# command are the same, and compiles any other.
set(CMAKE_CXX_FLAGS "${CHECKOUT_FLAGS}")
set(CMAKE_CXX_COMPILER_LAUNCHER ${CMAKE_COMMAND} -E chdir ${PROJECT_BINARY_DIR}
    ${CMAKE_COMMAND} -E env CCACHE_BASEDIR=${PROJECT_SOURCE_DIR} CCACHE_NOHASHDIR=1 ccache)
