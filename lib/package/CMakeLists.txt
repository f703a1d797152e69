# `cmake --install` and CPack. The component "library" needs nothing that "programs" needs.
include(GNUInstallDirs)
include(CMakePackageConfigHelpers)

set(config_folder ${CMAKE_INSTALL_LIBDIR}/cmake/flexplore)
set(CMAKE_INSTALL_DEFAULT_COMPONENT_NAME library)

# A LibTorch outside the system's folders is found at run time where it was at build time.
set_target_properties(flexplore PROPERTIES INSTALL_RPATH_USE_LINK_PATH ON)
install(TARGETS flexplore EXPORT flexplore-targets INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(DIRECTORY ${PROJECT_SOURCE_DIR}/lib/include/ ${PROJECT_SOURCE_DIR}/models/include/
  TYPE INCLUDE)
install(FILES ${PROJECT_SOURCE_DIR}/LICENSE TYPE DOC)

configure_file(flexplore-config.cmake.in flexplore-config.cmake @ONLY)
write_basic_package_version_file(flexplore-config-version.cmake COMPATIBILITY AnyNewerVersion)
install(EXPORT flexplore-targets NAMESPACE flexplore:: DESTINATION ${config_folder})
install(FILES
  ${CMAKE_CURRENT_BINARY_DIR}/flexplore-config.cmake
  ${CMAKE_CURRENT_BINARY_DIR}/flexplore-config-version.cmake
  ${PROJECT_SOURCE_DIR}/third_party/libtorch.cmake
  DESTINATION ${config_folder})

if(TARGET flexplore_command)
  file(RELATIVE_PATH to_library ${CMAKE_INSTALL_FULL_BINDIR} ${CMAKE_INSTALL_FULL_LIBDIR})
  set_target_properties(flexplore_command PROPERTIES
    INSTALL_RPATH $ORIGIN/${to_library} INSTALL_RPATH_USE_LINK_PATH ON)
  install(TARGETS flexplore_command COMPONENT programs)
  # A MuJoCo from PyPI goes along, since no system package provides it.
  if(FLEXPLORE_MUJOCO MATCHES "/site-packages/")
    get_filename_component(packages ${FLEXPLORE_MUJOCO}/../.. ABSOLUTE)
    file(GLOB licences ${packages}/mujoco*.dist-info/licenses/*)
    install(FILES ${FLEXPLORE_MUJOCO} ${licences} DESTINATION ${CMAKE_INSTALL_LIBDIR}/flexplore
      COMPONENT programs)
    set_property(TARGET flexplore_command APPEND PROPERTY
      INSTALL_RPATH $ORIGIN/${to_library}/flexplore)
  endif()
endif()

if(PROJECT_IS_TOP_LEVEL)
  set(CPACK_GENERATOR TGZ DEB)
  set(CPACK_PACKAGE_CONTACT "The flexplore authors")
  set(CPACK_RESOURCE_FILE_LICENSE ${PROJECT_SOURCE_DIR}/LICENSE)
  get_cmake_property(CPACK_COMPONENTS_ALL COMPONENTS)
  set(CPACK_STRIP_FILES ON)
  set(CPACK_ARCHIVE_COMPONENT_INSTALL ON)
  set(CPACK_DEB_COMPONENT_INSTALL ON)
  set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
  set(CPACK_DEBIAN_LIBRARY_PACKAGE_NAME libflexplore-dev)
  set(CPACK_DEBIAN_LIBRARY_PACKAGE_DEPENDS "libtorch-dev, libeigen3-dev, libopenblas0-pthread")
  set(CPACK_DEBIAN_PROGRAMS_PACKAGE_NAME flexplore)
  set(CPACK_DEBIAN_PROGRAMS_PACKAGE_DEPENDS "libflexplore-dev (= ${PROJECT_VERSION})")
  set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
  set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS_PRIVATE_DIRS ${PROJECT_BINARY_DIR}/lib)
  set(CPACK_SOURCE_IGNORE_FILES "/\\\\.git;/build[^/]*/;/\\\\.venv[^/]*/;/out/;_cache/;/__pycache__/")
  if(NOT Torch_DIR MATCHES "^/usr/lib/")
    set(CPACK_GENERATOR TGZ)  # No Debian package provides this LibTorch.
  endif()
  include(CPack)
endif()
