# Runs in CPack, between installing and packing: what a .deb has beyond `cmake --install`.
if(NOT CPACK_GENERATOR STREQUAL "DEB")
  return()
endif()
set(root "${CPACK_TEMPORARY_DIRECTORY}")
set(prefix "${root}${CPACK_PACKAGING_INSTALL_PREFIX}")

set(defaults "${prefix}/${CPACK_COVEY_DATADIR}/covey")
file(COPY "${defaults}/covey.yaml" "${defaults}/covey.env" DESTINATION "${root}/etc/covey")
execute_process(COMMAND gzip -9n "${prefix}/${CPACK_COVEY_MANDIR}/man1/covey.1"
                COMMAND_ERROR_IS_FATAL ANY)

# The modes must not follow the builder's umask.
execute_process(COMMAND chmod -R u=rwX,go=rX,a-s "${root}" COMMAND_ERROR_IS_FATAL ANY)
file(CHMOD "${root}/etc/covey/covey.env" PERMISSIONS OWNER_READ OWNER_WRITE)
