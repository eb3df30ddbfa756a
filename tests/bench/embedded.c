/* Covey inside a program, as groupcache is in groupcache/main.go.
 *
 *   embedded serve FILE NODE       runs a node of that config, with a getter that makes values up;
 *                                  SIGHUP reloads it
 *   embedded hits THREADS MS       reads 100,000 cached keys in-process
 *   embedded skewed THREADS MS     the same, by Zipf's law
 *   embedded grow ENTRIES          sets that many keys, and finds the longest that one took
 *   embedded shift MIB             the same in a group of that size, while entries change size
 *   embedded replay POLICY ENTRIES counts the misses of the 32-bit keys on standard input */
#include "base/bytes.h"
#include "base/random.h"
#include "bench/threads.h"

#include <covey/covey.h>
#include <err.h>
#include <inttypes.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { KEYS = 100000, LARGEST_VALUE = 100000 };

static const char value[LARGEST_VALUE];

static void generate_value(void *context, covey_bytes key, covey_load *load) {
    (void)context, (void)key;
    covey_load_give(load, (covey_bytes){value, VALUE_SIZE});
}

static covey_config *configure(const char *file, const char *settings) {
    covey_config *config;
    covey_error error;
    char yaml[256];
    snprintf(yaml, sizeof yaml, "groups: {bench: {%s}}", settings);
    if ((file ? covey_config_load(file, &config, &error)
              : covey_config_parse(covey_text(yaml), &config, &error)) ||
        (file && covey_config_set_getter(config, "bench", generate_value, NULL, 0, &error)))
        errx(1, "%s", error.message);
    return config;
}

static covey_node *start(const char *file, const char *name, const char *settings) {
    covey_node *node;
    covey_error error;
    if (covey_node_start(configure(file, settings), name, &node, &error))
        errx(1, "%s", error.message);
    return node;
}

static void serve(const char *file, const char *name) {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGHUP);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    covey_node *node = start(file, name, "");
    covey_error error;
    for (int signal; sigwait(&signals, &signal) == 0;) {
        if (covey_node_reload(node, configure(file, ""), &error))
            errx(1, "%s", error.message);
    }
}

static void get(void *node, const char *key) {
    covey_value *found;
    if (covey_node_get(node, "bench", (covey_bytes){key, KEY_SIZE}, 0, &found, NULL) != COVEY_OK ||
        covey_value_size(found) != VALUE_SIZE)
        errx(1, "a get has failed");
    covey_value_release(found);
}

static void set(covey_node *node, const char *key, size_t size) {
    if (covey_node_set(node, "bench", (covey_bytes){key, KEY_SIZE}, (covey_bytes){value, size}, 0,
                       0, NULL, NULL) != COVEY_OK)
        errx(1, "a set has failed");
}

static micros cpu_time(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec * SECOND + now.tv_nsec / 1000;
}

/* The time that passed includes waits for the timer thread, and also for a busy machine. */
struct longest {
    micros passed;
    micros on_cpu;
};

static void set_timed(covey_node *node, unsigned number, size_t size, struct longest *longest) {
    char key[KEY_SIZE + 1];
    format_key(key, number);
    struct longest began = {clock_now(), cpu_time()};
    set(node, key, size);
    struct longest took = {clock_now() - began.passed, cpu_time() - began.on_cpu};
    longest->passed = GREATER(longest->passed, took.passed);
    longest->on_cpu = GREATER(longest->on_cpu, took.on_cpu);
}

static void print_longest(struct longest longest) {
    printf("{\"longest_us\": %" PRId64 ", \"on_cpu_us\": %" PRId64 "}\n", longest.passed,
           longest.on_cpu);
}

static void hit(size_t threads, bool is_skewed, micros duration) {
    void *contexts[MOST_THREADS];
    covey_node *node = start(NULL, NULL, "memory: 8GiB");
    for (unsigned i = 0; i < KEYS; i++)
        set_timed(node, i, VALUE_SIZE, &(struct longest){0});
    for (size_t i = 0; i < threads; i++)
        contexts[i] = node;
    read_in_threads(get, contexts, threads, KEYS, is_skewed, duration);
}

static void grow(unsigned entries) {
    covey_node *node = start(NULL, NULL, "memory: 8GiB");
    struct longest longest = {0};
    for (unsigned i = 0; i < entries; i++)
        set_timed(node, i, VALUE_SIZE, &longest);
    print_longest(longest);
}

/* Each size fills the group once. Keys are set in random order and so again and again, which has
 * eviction leave holes all over the pages. */
static void shift(size_t mib) {
    static const size_t sizes[] = {0, 1000, 100, LARGEST_VALUE, 20, 10000};
    char settings[64];
    snprintf(settings, sizeof settings, "memory: %zuMiB", mib);
    covey_node *node = start(NULL, NULL, settings);
    struct longest longest = {0};
    uint64_t random = 1;
    unsigned first = 0;
    for (size_t phase = 0; phase < COUNT_OF(sizes); phase++) {
        unsigned keys = (unsigned)(mib * MIB / (sizes[phase] + 44));
        for (unsigned i = 0; i < 2 * keys; i++)
            set_timed(node, first + random_next(&random) % keys, sizes[phase], &longest);
        first += keys;
    }
    print_longest(longest);
}

static void replay(const char *policy, const char *entries) {
    char settings[128];
    snprintf(settings, sizeof settings, "memory: 8GiB, eviction: %s, max_entries: %s", policy,
             entries);
    covey_node *node = start(NULL, NULL, settings);
    char key[KEY_SIZE] = {0};
    uint64_t misses = 0;
    for (covey_value *found; fread(key, 4, 1, stdin) == 1; covey_value_release(found)) {
        if (covey_node_get(node, "bench", (covey_bytes){key, KEY_SIZE}, 0, &found, NULL)) {
            set(node, key, VALUE_SIZE);
            misses++;
        }
    }
    printf("%" PRIu64 "\n", misses);
}

int main(int argc, char **argv) {
    unsigned long count = argc > 2 ? strtoul(argv[2], NULL, 10) : 0;
    bool is_skewed = argc > 1 && strcmp(argv[1], "skewed") == 0;
    if (argc == 4 && strcmp(argv[1], "serve") == 0)
        serve(argv[2], argv[3]);
    else if (argc == 4 && (is_skewed || strcmp(argv[1], "hits") == 0) && count <= MOST_THREADS)
        hit(count, is_skewed, micros_from_ms(strtoul(argv[3], NULL, 10)));
    else if (argc == 3 && strcmp(argv[1], "shift") == 0)
        shift(count);
    else if (argc == 3 && strcmp(argv[1], "grow") == 0)
        grow((unsigned)count);
    else if (argc == 4 && strcmp(argv[1], "replay") == 0)
        replay(argv[2], argv[3]);
    else
        errx(2, "see the top of embedded.c for the arguments");
    return 0;
}
