# What `cmake --install` and CPack make.
option(COVEY_INSTALL "Make the install rules" ${covey_is_top_level})
if(NOT COVEY_INSTALL)
  return()
endif()

include(GNUInstallDirs)
include(CMakePackageConfigHelpers)

# Installs NAME.in as NAME, filled in while installing: --prefix and CPack choose the prefix then.
function(covey_install_template name destination)
  install(FILES ${name}.in DESTINATION ${destination} RENAME ${name})
  install(CODE "
    set(template [[${CMAKE_CURRENT_SOURCE_DIR}/${name}.in]])
    set(output [[${destination}/${name}]])
    set(bindir [[${CMAKE_INSTALL_BINDIR}]])
    set(libdir [[${CMAKE_INSTALL_LIBDIR}]])
    set(includedir [[${CMAKE_INSTALL_INCLUDEDIR}]])
    set(docdir [[${CMAKE_INSTALL_DOCDIR}]])
    set(version [[${PROJECT_VERSION}]])
    set(description [[${PROJECT_DESCRIPTION}]])
    include([[${CMAKE_CURRENT_SOURCE_DIR}/fill_in.cmake]])")
endfunction()

install(TARGETS covey_cli)
install(TARGETS covey_shared covey_client_shared EXPORT covey
        INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/covey TYPE INCLUDE FILES_MATCHING PATTERN *.h)

# The headers need no other library, so the exported targets are the whole package file.
set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/covey)
install(EXPORT covey NAMESPACE covey:: FILE coveyConfig.cmake DESTINATION ${package_folder})
write_basic_package_version_file(coveyConfigVersion.cmake COMPATIBILITY SameMajorVersion)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/coveyConfigVersion.cmake DESTINATION ${package_folder})
covey_install_template(covey.pc ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
covey_install_template(covey-client.pc ${CMAKE_INSTALL_LIBDIR}/pkgconfig)

covey_install_template(covey.1 ${CMAKE_INSTALL_MANDIR}/man1)
install(FILES ${PROJECT_SOURCE_DIR}/README.md TYPE DOC)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs ${PROJECT_SOURCE_DIR}/conf TYPE DOC
        PATTERN *.db* EXCLUDE)

# systemd looks in lib, also where libraries go elsewhere. Only the .deb puts anything in /etc, so
# installing again never overwrites a config.
covey_install_template(covey.service lib/systemd/system)
install(FILES sysusers.conf DESTINATION lib/sysusers.d RENAME covey.conf)
install(FILES covey.yaml covey.env DESTINATION ${CMAKE_INSTALL_DATADIR}/covey)

if(covey_is_top_level)
  include(debian/package.cmake)
endif()
