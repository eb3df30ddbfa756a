#include "bench/threads.h"

#include "base/random.h"
#include "base/thread.h"

#include <err.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

/* Keys are drawn beforehand, since a skewed draw takes as long as a hit. */
enum { DRAWS = 1 << 22 };

struct reading {
    void (*get)(void *context, const char *key);
    void *context;
    char (*keys)[KEY_SIZE + 1];
    const unsigned *draws;
    micros end;
    pthread_t thread;
    uint64_t count;
};

void format_key(char key[KEY_SIZE + 1], unsigned number) {
    snprintf(key, KEY_SIZE + 1, "k%015u", number);
}

static void *read_in_a_loop(void *argument) {
    struct reading *reading = argument;
    uint64_t first = random_seed();
    uint64_t count = 0;
    for (; count % 1024 || clock_now() < reading->end; count++)
        reading->get(reading->context, reading->keys[reading->draws[(first + count) % DRAWS]]);
    reading->count = count;
    return NULL;
}

void read_in_threads(void (*get)(void *context, const char *key), void *const *contexts,
                     size_t threads, unsigned key_count, bool is_skewed, micros duration) {
    struct reading readings[MOST_THREADS];
    char(*keys)[KEY_SIZE + 1] = calloc(key_count, sizeof *keys);
    unsigned *draws = calloc(DRAWS, sizeof *draws);
    uint64_t random = random_seed();
    if (!keys || !draws)
        errx(1, "out of memory");
    for (size_t i = 0; i < DRAWS; i++) {
        double share = random_fraction(&random);
        draws[i] = (unsigned)(is_skewed ? pow(key_count + 1, share) - 1 : share * key_count);
    }
    for (unsigned i = 0; i < key_count; i++)
        format_key(keys[i], i);
    micros began = clock_now();
    uint64_t count = 0;
    for (size_t i = 0; i < threads; i++) {
        readings[i] = (struct reading){.get = get,
                                       .context = contexts[i],
                                       .keys = keys,
                                       .draws = draws,
                                       .end = began + duration};
        if (!thread_start(&readings[i].thread, "reader", read_in_a_loop, &readings[i]))
            errx(1, "cannot start a thread");
    }
    for (size_t i = 0; i < threads; i++) {
        pthread_join(readings[i].thread, NULL);
        count += readings[i].count;
    }
    printf("{\"keys\": %" PRIu64 ", \"us\": %" PRId64 "}\n", count, clock_now() - began);
    free(draws);
    free(keys);
}
