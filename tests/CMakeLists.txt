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
  add_test(NAME ${name} COMMAND ${name})
  set_tests_properties(${name} PROPERTIES TIMEOUT 120)
endforeach()

file(GLOB sim_sources CONFIGURE_DEPENDS sim/*.c)
add_executable(test_sim ${sim_sources})
target_link_libraries(test_sim PRIVATE covey_test_support)
# The simulator has one thread, and a sanitizer slows it several times over.
set(sim_seeds 1000)
if(COVEY_SANITIZE)
  set(sim_seeds 100)
endif()
add_test(NAME test_sim COMMAND test_sim ${sim_seeds})
set_tests_properties(test_sim PROPERTIES TIMEOUT 300)
