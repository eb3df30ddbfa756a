/* Covey inside a program, as groupcache is in groupcache/main.go.
 *
 *   embedded serve FILE NODE       runs a node of that config, with a getter that makes values up
 *   embedded hits THREADS MS       reads 100,000 cached keys in-process
 *   embedded grow ENTRIES          sets that many keys, and finds the longest that one took
 *   embedded replay POLICY ENTRIES counts the misses of the 32-bit keys on standard input */
#include "bench/threads.h"

#include <covey/covey.h>
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { KEYS = 100000 };

static const char value[VALUE_SIZE];

static void generate_value(void *context, covey_bytes key, covey_load *load) {
    (void)context, (void)key;
    covey_load_give(load, (covey_bytes){value, sizeof value});
}

static covey_node *start(const char *file, const char *name, const char *settings) {
    covey_config *config;
    covey_node *node;
    covey_error error;
    char yaml[256];
    snprintf(yaml, sizeof yaml, "groups: {bench: {memory: 8GiB, %s}}", settings);
    if ((file ? covey_config_load(file, &config, &error)
              : covey_config_parse(covey_text(yaml), &config, &error)) ||
        (file && covey_config_set_getter(config, "bench", generate_value, NULL, 0, &error)) ||
        covey_node_start(config, name, &node, &error))
        errx(1, "%s", error.message);
    return node;
}

static void get(void *node, const char *key) {
    covey_value *found;
    if (covey_node_get(node, "bench", (covey_bytes){key, KEY_SIZE}, 0, &found, NULL) != COVEY_OK ||
        covey_value_size(found) != sizeof value)
        errx(1, "a get has failed");
    covey_value_release(found);
}

static void set(covey_node *node, const char *key) {
    if (covey_node_set(node, "bench", (covey_bytes){key, KEY_SIZE},
                       (covey_bytes){value, sizeof value}, 0, 0, NULL, NULL) != COVEY_OK)
        errx(1, "a set has failed");
}

static void hit(size_t threads, micros duration) {
    void *contexts[MOST_THREADS];
    covey_node *node = start(NULL, NULL, "");
    for (unsigned i = 0; i < KEYS; i++) {
        char key[KEY_SIZE + 1];
        format_key(key, i);
        set(node, key);
    }
    for (size_t i = 0; i < threads; i++)
        contexts[i] = node;
    read_in_threads(get, contexts, threads, KEYS, duration);
}

static void grow(unsigned entries) {
    covey_node *node = start(NULL, NULL, "");
    micros longest = 0;
    for (unsigned i = 0; i < entries; i++) {
        char key[KEY_SIZE + 1];
        format_key(key, i);
        micros began = clock_now();
        set(node, key);
        micros took = clock_now() - began;
        longest = took > longest ? took : longest;
    }
    printf("{\"longest_us\": %" PRId64 "}\n", longest);
}

static void replay(const char *policy, const char *entries) {
    char settings[128];
    snprintf(settings, sizeof settings, "eviction: %s, max_entries: %s", policy, entries);
    covey_node *node = start(NULL, NULL, settings);
    char key[KEY_SIZE] = {0};
    uint64_t misses = 0;
    for (covey_value *found; fread(key, 4, 1, stdin) == 1; covey_value_release(found)) {
        if (covey_node_get(node, "bench", (covey_bytes){key, KEY_SIZE}, 0, &found, NULL)) {
            set(node, key);
            misses++;
        }
    }
    printf("%" PRIu64 "\n", misses);
}

int main(int argc, char **argv) {
    unsigned long count = argc > 2 ? strtoul(argv[2], NULL, 10) : 0;
    if (argc == 4 && strcmp(argv[1], "serve") == 0 && start(argv[2], argv[3], ""))
        pause();
    else if (argc == 4 && strcmp(argv[1], "hits") == 0 && count <= MOST_THREADS)
        hit(count, micros_from_ms(strtoul(argv[3], NULL, 10)));
    else if (argc == 3 && strcmp(argv[1], "grow") == 0)
        grow((unsigned)count);
    else if (argc == 4 && strcmp(argv[1], "replay") == 0)
        replay(argv[2], argv[3]);
    else
        errx(2, "see the top of embedded.c for the arguments");
    return 0;
}
