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
pkg_check_modules(COVEY_LIBRARIES REQUIRED IMPORTED_TARGET libzmq yaml-0.1 libxxhash
    "sqlite3>=3.32" libcjson)
pkg_check_modules(COVEY_CZMQ REQUIRED IMPORTED_TARGET libczmq) # for `covey keygen` alone
pkg_search_module(COVEY_MSGPACK REQUIRED IMPORTED_TARGET msgpack-c msgpack)

# Everything but the command line, compiled once for the library, the program and the tests.
file(GLOB core_sources CONFIGURE_DEPENDS src/*/*.c)
file(GLOB cli_sources CONFIGURE_DEPENDS src/cli/*.c)
list(FILTER core_sources EXCLUDE REGEX "/src/cli/[^/]*$")
add_library(covey_objects OBJECT)
target_include_directories(covey_objects PUBLIC include src)
target_compile_definitions(covey_objects PUBLIC _GNU_SOURCE COVEY_VERSION="${PROJECT_VERSION}")
target_link_libraries(covey_objects PUBLIC PkgConfig::COVEY_LIBRARIES PkgConfig::COVEY_MSGPACK
                                           Threads::Threads m)
# Calls between public functions stay direct, as they would be outside a shared library.
target_compile_options(covey_objects PRIVATE -fno-semantic-interposition)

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
target_link_libraries(covey_core PUBLIC covey_objects)

# libcovey exports the functions marked COVEY_API and nothing else.
add_library(covey_shared SHARED)
add_library(covey::covey ALIAS covey_shared)
target_include_directories(covey_shared INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)
target_link_libraries(covey_shared PRIVATE covey_objects)
set_target_properties(covey_shared PROPERTIES OUTPUT_NAME covey VERSION ${PROJECT_VERSION}
                                              SOVERSION ${PROJECT_VERSION_MAJOR})
# The thread of a name lookup that nobody waits for may outlast a dlclose.
target_link_options(covey_shared PRIVATE LINKER:-z,nodelete)
if(NOT COVEY_SANITIZE) # Clang leaves a sanitizer's functions for the program to bring
  target_link_options(covey_shared PRIVATE LINKER:--no-undefined)
endif()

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
