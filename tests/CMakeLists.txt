pkg_check_modules(CMOCKA REQUIRED IMPORTED_TARGET cmocka)

# Each tests/unit/test_NAME.c is one program; the other C files there are shared by them all.
file(GLOB unit_tests CONFIGURE_DEPENDS unit/test_*.c)
file(GLOB unit_support CONFIGURE_DEPENDS unit/*.c)
list(FILTER unit_support EXCLUDE REGEX "/test_[^/]*$")
add_library(covey_test_support STATIC ${unit_support})
target_include_directories(covey_test_support PUBLIC .)
target_compile_definitions(covey_test_support PUBLIC COVEY_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
target_link_libraries(covey_test_support PUBLIC covey_core PkgConfig::CMOCKA)

foreach(file ${unit_tests})
  get_filename_component(name ${file} NAME_WE)
  add_executable(${name} ${file})
  target_link_libraries(${name} PRIVATE covey_test_support)
  if(name MATCHES "^test_alloc_fault") # see unit/alloc_fault.h
    foreach(call malloc calloc realloc aligned_alloc strdup strndup free msgpack_zone_new)
      target_link_options(${name} PRIVATE LINKER:--wrap=${call})
    endforeach()
  endif()
  add_test(NAME ${name} COMMAND ${name})
  set_tests_properties(${name} PROPERTIES TIMEOUT 120)
endforeach()
target_link_libraries(test_curve PRIVATE PkgConfig::COVEY_CZMQ)

file(GLOB sim_sources CONFIGURE_DEPENDS sim/*.c)
add_executable(test_sim ${sim_sources})
target_link_libraries(test_sim PRIVATE covey_test_support)
# The simulator has one thread, and a sanitizer slows it several times over.
set(sim_seeds 1000)
if(COVEY_SANITIZE)
  set(sim_seeds 100)
endif()
add_test(NAME test_sim COMMAND test_sim ${sim_seeds})
set_tests_properties(test_sim PROPERTIES TIMEOUT 600 COST 1000) # the longest test starts first

add_executable(bench_loadgen bench/loadgen.c bench/dialects.c)
add_executable(bench_floor bench/floor.c)
add_executable(bench_embedded bench/embedded.c bench/threads.c)
set(bench_programs bench_loadgen bench_floor bench_embedded)
pkg_check_modules(HIREDIS IMPORTED_TARGET hiredis)
if(HIREDIS_FOUND)
  add_executable(bench_clients bench/clients.c bench/threads.c)
  target_link_libraries(bench_clients PRIVATE PkgConfig::HIREDIS)
  list(APPEND bench_programs bench_clients)
endif()
foreach(name ${bench_programs})
  target_include_directories(${name} PRIVATE .)
  target_link_libraries(${name} PRIVATE covey_allocator covey_core)
endforeach()
# With the system's malloc, as in a program that links libcovey.
add_executable(bench_library bench/embedded.c bench/threads.c)
target_include_directories(bench_library PRIVATE .)
target_link_libraries(bench_library PRIVATE covey_core)

add_executable(demo_reader scripts/demo_reader.c)
target_link_libraries(demo_reader PRIVATE covey_shared)

# ./dev compat builds this with a release's headers. Here it is only compiled, for the warnings.
add_library(compat_program OBJECT compat/program.c)
target_link_libraries(compat_program PRIVATE covey_shared)

# Each tests/fuzz/fuzz_NAME.c is one libFuzzer target. Other builds compile it and no more, which
# keeps it in step with the code.
file(GLOB fuzz_targets CONFIGURE_DEPENDS fuzz/fuzz_*.c)
add_library(fuzz_support OBJECT fuzz/fuzz.c)
target_link_libraries(fuzz_support PUBLIC covey_test_support)
foreach(file ${fuzz_targets})
  get_filename_component(name ${file} NAME_WE)
  if(COVEY_SANITIZE MATCHES "fuzzer-no-link")
    add_executable(${name} ${file})
    target_link_options(${name} PRIVATE -fsanitize=fuzzer)
  else()
    add_library(${name} OBJECT ${file})
  endif()
  target_link_libraries(${name} PRIVATE fuzz_support)
endforeach()
