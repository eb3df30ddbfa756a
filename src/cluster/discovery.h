/* Following the member list in DNS or etcd, on a thread of its own. A member's name is its
 * endpoint. When a lookup fails or finds nobody, the last good list stays. */
#ifndef COVEY_CLUSTER_DISCOVERY_H
#define COVEY_CLUSTER_DISCOVERY_H

#include "base/clock.h"
#include "base/log.h"
#include "cluster/ring.h"

/* The strings must outlive the discovery. */
struct discovery_settings {
    const char *dns; /* one of these two */
    const char *etcd;
    const char *prefix;
    micros interval;
    micros lease;
    const char *self;
    const struct log *log;
    /* Takes a new list, and says whether it could. It is called once before discovery_start
     * returns, with no members if the first lookup has failed, and then from one thread. */
    bool (*found)(void *context, const struct member *members, size_t count);
    void *context;
};

struct discovery;

covey_status discovery_start(const struct discovery_settings *settings,
                             struct discovery **discovery, covey_error *error);

/* Withdraws this node from etcd, and frees the discovery. Takes NULL. */
void discovery_stop(struct discovery *discovery);

#endif
