cmake_minimum_required(VERSION 3.20)
project(covey VERSION 0.2.0 DESCRIPTION "A distributed read-through cache" LANGUAGES C)

string(COMPARE EQUAL "${CMAKE_SOURCE_DIR}" "${PROJECT_SOURCE_DIR}" covey_is_top_level)
option(COVEY_TESTS "Build the tests" ${covey_is_top_level})
option(COVEY_WITH_CURL "Build with libcurl, for the http source and etcd discovery" ON)
option(COVEY_WITH_POSTGRES "Build the postgres source, with libpq" ON)
option(COVEY_WITH_MYSQL "Build the mysql source, with MariaDB Connector/C" ON)
option(COVEY_WITH_GATEWAY "Build the HTTP gateway, with libmicrohttpd" ON)
option(COVEY_WITH_JEMALLOC "Link the program, not the library, with jemalloc" ON)
option(COVEY_WERROR "Treat warnings as errors" OFF)
set(COVEY_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined or thread")

if(covey_is_top_level AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "The kind of build" FORCE)
endif()
set(CMAKE_C_STANDARD 11)
set(CMAKE_C_STANDARD_REQUIRED ON)
set(CMAKE_C_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ${covey_is_top_level})

add_compile_options(-Wall -Wextra -Wshadow -Wstrict-prototypes -Wmissing-prototypes
                    $<$<BOOL:${COVEY_WERROR}>:-Werror>)
if(COVEY_SANITIZE)
  add_compile_options(-fsanitize=${COVEY_SANITIZE} -fno-sanitize-recover=all
                      -fno-omit-frame-pointer -UNDEBUG)
  add_link_options(-fsanitize=${COVEY_SANITIZE})
endif()

find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(COVEY_ZMQ REQUIRED IMPORTED_TARGET libzmq)
pkg_check_modules(COVEY_XXHASH REQUIRED libxxhash) # for its header alone
pkg_check_modules(COVEY_LIBRARIES REQUIRED IMPORTED_TARGET yaml-0.1 "sqlite3>=3.32" libcjson)
pkg_check_modules(COVEY_CZMQ REQUIRED IMPORTED_TARGET libczmq) # for `covey keygen` alone
pkg_search_module(COVEY_MSGPACK REQUIRED IMPORTED_TARGET msgpack-c msgpack)

# Everything but the command line, compiled once for the libraries, the program and the tests. It is
# in two parts: the client with what it stands on, and the rest.
file(GLOB core_sources CONFIGURE_DEPENDS src/*/*.c)
file(GLOB cli_sources CONFIGURE_DEPENDS src/cli/*.c)
file(GLOB client_sources CONFIGURE_DEPENDS src/base/*.c src/store/*.c src/wire/*.c src/client/*.c)
foreach(name membership/ring transport/async_lookup transport/channel transport/context
             transport/curve transport/dial transport/greeting transport/lookup)
  list(APPEND client_sources ${PROJECT_SOURCE_DIR}/src/${name}.c)
endforeach()
list(REMOVE_ITEM core_sources ${cli_sources} ${client_sources})

add_library(covey_client_objects OBJECT ${client_sources})
target_include_directories(covey_client_objects PUBLIC include src ${COVEY_XXHASH_INCLUDE_DIRS})
target_compile_definitions(covey_client_objects PUBLIC _GNU_SOURCE
                                                       COVEY_VERSION="${PROJECT_VERSION}")
target_link_libraries(covey_client_objects PUBLIC PkgConfig::COVEY_ZMQ PkgConfig::COVEY_MSGPACK
                                                  Threads::Threads m)
add_library(covey_objects OBJECT)
target_link_libraries(covey_objects PUBLIC covey_client_objects PkgConfig::COVEY_LIBRARIES)
foreach(target covey_client_objects covey_objects)
  # Calls between public functions stay direct, as they would be outside a shared library.
  target_compile_options(${target} PRIVATE -fno-semantic-interposition)
endforeach()

# A part that can be switched off: its pkg-config module, and a pattern for the files that need it.
macro(covey_part name module files)
  if(COVEY_WITH_${name})
    pkg_check_modules(COVEY_${name} IMPORTED_TARGET ${module})
    if(NOT COVEY_${name}_FOUND)
      message(FATAL_ERROR "Install ${module}, or build without it: -DCOVEY_WITH_${name}=OFF")
    endif()
    target_link_libraries(covey_objects PUBLIC PkgConfig::COVEY_${name})
    target_compile_definitions(covey_objects PUBLIC COVEY_WITH_${name})
  else()
    list(FILTER core_sources EXCLUDE REGEX "/src/(${files})[.]c$")
  endif()
endmacro()
covey_part(CURL "libcurl;zlib" "source/http[a-z_]*|transport/transfer")
covey_part(POSTGRES "libpq>=14" "source/postgres[a-z_]*")
covey_part(MYSQL libmariadb "source/mysql[a-z_]*")
covey_part(GATEWAY "libmicrohttpd>=0.9.74;gnutls" "http/[a-z]*")
target_sources(covey_objects PRIVATE ${core_sources})

# The status page's files become arrays in the program.
if(COVEY_WITH_GATEWAY)
  set(page_code "#include \"http/page.h\"\n")
  foreach(kind html css js)
    set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS src/http/status.${kind})
    file(READ src/http/status.${kind} bytes HEX)
    string(REGEX REPLACE "(..)" "0x\\1," bytes "${bytes}")
    string(APPEND page_code "static const uint8_t ${kind}[] = {${bytes}};\n"
                            "const covey_bytes status_${kind} = {${kind}, sizeof ${kind}};\n")
  endforeach()
  file(CONFIGURE OUTPUT status_page.c CONTENT "${page_code}" @ONLY)
  target_sources(covey_objects PRIVATE ${PROJECT_BINARY_DIR}/status_page.c)
endif()

# For the program and the tests, which also call what libcovey hides.
add_library(covey_core STATIC)
target_link_libraries(covey_core PUBLIC covey_objects covey_client_objects)

# A library that exports the functions marked COVEY_API and nothing else. Its objects follow `file`.
function(covey_library target name file)
  add_library(${target} SHARED)
  add_library(covey::${name} ALIAS ${target})
  target_include_directories(${target} INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)
  target_link_libraries(${target} PRIVATE ${ARGN})
  set_target_properties(${target} PROPERTIES OUTPUT_NAME ${file} EXPORT_NAME ${name}
                        VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR})
  # The thread of a name lookup that nobody waits for may outlast a dlclose.
  target_link_options(${target} PRIVATE LINKER:-z,nodelete)
  if(NOT COVEY_SANITIZE) # Clang leaves a sanitizer's functions for the program to bring
    target_link_options(${target} PRIVATE LINKER:--no-undefined)
  endif()
endfunction()
covey_library(covey_shared covey covey covey_objects covey_client_objects)
covey_library(covey_client_shared client covey-client covey_client_objects)

# A sanitizer brings its own allocator.
add_library(covey_allocator INTERFACE)
if(COVEY_WITH_JEMALLOC AND NOT COVEY_SANITIZE)
  pkg_check_modules(COVEY_JEMALLOC REQUIRED IMPORTED_TARGET jemalloc)
  target_link_libraries(covey_allocator INTERFACE PkgConfig::COVEY_JEMALLOC)
endif()

add_executable(covey_cli ${cli_sources})
set_target_properties(covey_cli PROPERTIES OUTPUT_NAME covey)
target_link_libraries(covey_cli PRIVATE covey_allocator covey_core PkgConfig::COVEY_CZMQ)

add_subdirectory(src/packaging)

if(COVEY_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
