/* The inside of a service. Private to src/service. */
#ifndef COVEY_SERVICE_CONTEXT_H
#define COVEY_SERVICE_CONTEXT_H

#include "cluster/cluster.h"
#include "service/counters.h"

struct service {
    /* Set by service_new. */
    struct cache *cache;
    struct cluster *cluster;
    const struct log *log;
    const char *name;
    micros started_at;

    /* service.c */
    atomic_uint_least64_t counters[NODE_COUNTER_COUNT];
    /* Requests under way, by whether they came before the node had left, or after. */
    atomic_size_t open_requests[2];
    atomic_bool has_left;

    /* write.c */
    atomic_size_t open_writes;
    atomic_bool refuses_writes;
};

#endif
