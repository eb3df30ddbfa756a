/* cmocka, and the few assertions that Covey's tests add to it. */
#ifndef COVEY_TESTS_CHECK_H
#define COVEY_TESTS_CHECK_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/bytes.h"

#define TEST(name) static void name(void **state __attribute__((unused)))

/* The bytes of a string literal, NULs included. */
#define LITERAL(text) bytes_of(text, sizeof(text) - 1)

#define assert_bytes(actual, expected) check_bytes(actual, expected, __FILE__, __LINE__)
#define assert_contains(text, part) check_contains(text, part, __FILE__, __LINE__)

void check_bytes(covey_bytes actual, covey_bytes expected, const char *file, int line);
void check_contains(const char *text, const char *part, const char *file, int line);

#endif
