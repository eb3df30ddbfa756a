/* A cache whose clock, source and peers are in the test's hands. A key that starts with '@' belongs
 * to a peer; every other is the cache's own. */
#ifndef COVEY_TESTS_CACHE_RIG_H
#define COVEY_TESTS_CACHE_RIG_H

#include "cache/apply_write.h"
#include "cache/budget.h"
#include "cache/cache.h"
#include "cache/migration.h"
#include "cache/read.h"

enum { THE_PEER = 7, MOST_GETS = 4096 };

struct get {
    struct read read;
    char key[16];
    bool done;
};

struct cache_rig {
    struct cache *cache;
    struct group *group;
    struct deferred_work work; /* its `now` is the clock */
    struct list loads;         /* that the source has been given */
    struct list peer_reads;    /* that the peer has been sent */
    unsigned reprioritized;    /* counts the calls */
    size_t get_count;
    struct get gets[MOST_GETS];
};

/* A policy field that is left out gets a roomy default. */
struct cache_rig *cache_rig_new(struct policy policy);
void cache_rig_destroy(struct cache_rig *rig);

/* Lets that much time pass, with its ticks. */
void rig_wait(struct cache_rig *rig, micros duration);
uint64_t rig_counter(struct cache_rig *rig, enum counter counter);

/* Starts a read that is like `like`. Its deadline is a duration; 0 gives a minute. */
struct get *rig_read(struct cache_rig *rig, const char *key, struct read like);
struct get *rig_get(struct cache_rig *rig, const char *key);
void rig_delete(struct cache_rig *rig, const char *key);

size_t rig_pending(const struct list *list);
/* The oldest load, to be answered and then passed to rig_loaded. */
covey_load *rig_next_load(struct cache_rig *rig);
void rig_loaded(struct cache_rig *rig, covey_load *load);
/* Answers the oldest load with a value; NULL is a not-found, and "!" a failure. */
void rig_give(struct cache_rig *rig, const char *value);
/* The oldest peer read, and answering it: with `value`, or a not-found, and the rest as in `like`.
 */
struct peer_read *rig_next_peer_read(struct cache_rig *rig);
void rig_answer(struct cache_rig *rig, const char *value, struct answer like);

/* What the get came to: its value, or its status in brackets, or "[waiting]". */
struct quoted outcome(const struct get *get);
#define assert_got(get, expected) assert_string_equal(outcome(get).text, expected)

#endif
