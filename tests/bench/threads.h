/* Threads that read random keys for a while, for the programs that measure a library. */
#ifndef COVEY_BENCH_THREADS_H
#define COVEY_BENCH_THREADS_H

#include "base/clock.h"

#include <stdbool.h>
#include <stddef.h>

enum { KEY_SIZE = 16, VALUE_SIZE = 100, MOST_THREADS = 64 };

/* The key that the load generator gives that number. */
void format_key(char key[KEY_SIZE + 1], unsigned number);

/* Each thread passes its own one of `contexts` to `get`, which exits if it fails. With `is_skewed`,
 * the keys are drawn by Zipf's law. Prints the count and the time as JSON. */
void read_in_threads(void (*get)(void *context, const char *key), void *const *contexts,
                     size_t threads, unsigned key_count, bool is_skewed, micros duration);

#endif
