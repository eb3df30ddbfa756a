/* For tests of the client: a cluster of embedded nodes, and threads. The group "g" has a getter
 * that gives each key but "missing" and "broken" as its value, and the group "plain" has no source.
 */
#ifndef COVEY_TESTS_CLIENT_RIG_H
#define COVEY_TESTS_CLIENT_RIG_H

#include "base/thread.h"
#include "unit/check.h"
#include "unit/mock.h"

#include <covey/covey.h>

enum { MOST_RIG_NODES = 3, MOST_RIG_THREADS = 32 };

struct nodes {
    /* The test's: */
    size_t count;
    const char *option; /* a setting of both groups, or NULL */
    const char *value;

    struct endpoint endpoints[MOST_RIG_NODES];
    covey_node *nodes[MOST_RIG_NODES];
    atomic_uint loads;
    /* The load of a key that starts with "slow" counts itself, and waits until `may_load`. */
    atomic_uint slow_loads;
    atomic_bool may_load;
};

/* These two return once the cluster has settled. */
void nodes_start(struct nodes *nodes);
void nodes_restart(struct nodes *nodes, size_t index);
void nodes_stop(struct nodes *nodes);

/* A counter, summed over the nodes. */
uint64_t nodes_counter(const struct nodes *nodes, const char *group, const char *name);

/* A client with the timeout FOREVER. */
covey_client *open_patient(const char *endpoints);

/* Reads until the client sends every key of "g" to its owner. */
void await_routing(const struct nodes *nodes, covey_client *client);

struct key {
    char text[32];
};
struct key key_of(const char *prefix, unsigned number);

/* These may be used on any thread, where cmocka's assertions must not. They abort. */
#define require(condition) ((condition) ? (void)0 : fail_now(#condition, __FILE__, __LINE__))
_Noreturn void fail_now(const char *what, const char *file, int line);
/* Checks the value, and releases it. */
void require_value(covey_value *value, const char *text);
void require_get(covey_client *client, const char *group, const char *key, const char *text);

#define AWAIT(condition)                                                                           \
    for (micros end = clock_now() + FOREVER; !(condition);                                         \
         wakeup_wait(-1, clock_now() + MILLISECOND))                                               \
    require(clock_now() < end)

struct threads {
    size_t count;
    pthread_t ids[MOST_RIG_THREADS];
};
void threads_start(struct threads *threads, size_t count, void *(*run)(void *), void *argument);
void threads_join(struct threads *threads);

#endif
