/* The connections of `covey bench`. Each keeps `depth` requests in flight, and sends another for
 * every reply.
 *
 * Private to src/cli. */
#ifndef COVEY_CLI_TRAFFIC_H
#define COVEY_CLI_TRAFFIC_H

#include "base/latencies.h"
#include "cli/workload.h"

#include <covey/client.h>

struct traffic_plan {
    covey_client *client; /* the connections take its endpoints in turn */
    const char *group;
    uint64_t connections;
    uint64_t depth;
    uint64_t batch;
    uint64_t value_size;
    double writes;    /* the share of requests that are sets */
    bool sets_misses; /* as an application does with a cache that has no source */
    micros duration;
    micros timeout;
    const char *doing; /* for the progress line */
    int stop;          /* a descriptor that ends the run early when it is readable */
};

struct totals {
    micros elapsed;
    uint64_t found;
    uint64_t not_found;
    uint64_t sets;
    uint64_t failed;
    covey_error first_failure;
    struct latencies latencies; /* one for each request */
};

static inline uint64_t totals_keys(const struct totals *totals) {
    return totals->found + totals->not_found + totals->sets + totals->failed;
}

/* Runs until the time or the keys run out, and tells of its progress each second. */
covey_status traffic_run(const struct traffic_plan *plan, struct workload *workload,
                         struct totals *totals, covey_error *error);

#endif
