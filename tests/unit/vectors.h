/* The files of tests/vectors, which the Python tests check too. */
#ifndef COVEY_TESTS_VECTORS_H
#define COVEY_TESTS_VECTORS_H

#include "base/buffer.h"

#include <cjson/cJSON.h>

/* A file of the project, with a NUL after it. */
struct buffer project_file(const char *path);
/* The caller deletes it. */
cJSON *vectors_load(const char *path);
const char *vector_text(const cJSON *object, const char *name);
/* Pairs of hexadecimal digits, with or without spaces between them. */
struct buffer from_hex(const char *hex);

#endif
