/* A node's parts, for src/node and the layers beside it. */
#ifndef COVEY_NODE_STATE_H
#define COVEY_NODE_STATE_H

#include "cache/budget.h"
#include "cluster/cluster.h"
#include "config/config.h"
#include "node/counters.h"

#include <covey/node.h>
#include <pthread.h>

struct covey_node {
    /* These do not change once the node has started. */
    struct log log;
    covey_config *first_config; /* for the settings that need a restart */
    struct node_config self;
    char *name;
    micros started_at;
    void *zmq;
    struct cache *cache;
    struct cluster *cluster;
    struct sources *sources;
    struct links *links; /* this and the next are NULL in a node that stands alone */
    struct front *front;
    struct discovery *discovery;
    struct auth *auth;       /* NULL without keys */
    struct gateway *gateway; /* NULL without an HTTP address */

    pthread_t timer_thread; /* the thread that keeps the time for the cache and the cluster */
    bool timer_running;
    int timer_wakeup;
    atomic_bool stopping;

    pthread_mutex_t reload_lock;
    bool has_guessed_members; /* discovery has found none yet; for its thread alone */

    atomic_uint_least64_t counters[NODE_COUNTER_COUNT]; /* node_counters fills in the gauges */
    /* Requests that are waiting, by whether they came before the node had left, or after. */
    atomic_size_t waiting[2];
    atomic_bool has_left;
};

static inline void node_count(covey_node *node, enum node_counter counter, uint64_t amount) {
    atomic_fetch_add_explicit(&node->counters[counter], amount, memory_order_relaxed);
}

/* Counts a request as waiting until the counter that it returns is lowered. */
static inline atomic_size_t *node_begin_waiting(covey_node *node) {
    /* GCC 12 makes a plain load of an atomic that is used as a subscript. */
    atomic_size_t *waiting = &node->waiting[atomic_load(&node->has_left)];
    (*waiting)++;
    return waiting;
}

/* Finds an open group, or gives COVEY_NO_GROUP. */
covey_status node_find_group(const covey_node *node, covey_bytes name, struct group **group,
                             covey_error *error);

/* Counts `keys` gets as refused at the bound, and gives COVEY_OVERLOADED. */
static inline covey_status group_refuse(struct group *group, size_t keys, covey_error *error) {
    group_count(group, COUNTER_GETS, keys);
    group_count(group, COUNTER_OVERLOADS, keys);
    return FAIL(error, COVEY_OVERLOADED, TOO_MANY_WAITING, group_name(group));
}

/* Logs a read's way, at the debug level. */
void node_trace_read(covey_node *node, struct group *group, covey_bytes key,
                     const struct answer *answer);

void node_counters(covey_node *node, uint64_t values[NODE_COUNTER_COUNT]);

/* Writes the result of the protocol's `stats`. */
void node_put_stats(covey_node *node, struct buffer *buffer);

#endif
