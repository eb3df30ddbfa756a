/* What a node tells of itself. */
#ifndef COVEY_SERVICE_REPORT_H
#define COVEY_SERVICE_REPORT_H

#include "service/service.h"
#include "wire/encoder.h"

struct group_stats {
    const char *name;
    struct counters counters;
};

struct stats {
    micros uptime;
    uint64_t node[NODE_COUNTER_COUNT];
    struct group_stats *groups; /* to free() */
    size_t group_count;
};

/* False when out of memory, and then it has no groups. */
bool service_stats(struct service *service, struct stats *stats);

/* One of a group's counters, by its name. */
covey_status service_group_counter(struct group *group, const char *name, uint64_t *value,
                                   covey_error *error);

/* The results of the protocol's `stats`, `cluster` and `ping`. */
void service_encode_stats(struct service *service, struct encoder *encoder);
void service_encode_cluster(struct service *service, struct encoder *encoder);
void service_encode_ping(struct service *service, struct encoder *encoder, bool says_goodbye);

/* Gives COVEY_UNAVAILABLE, and why, while callers should prefer another node. */
covey_status service_check_ready(struct service *service, covey_error *error);

#endif
