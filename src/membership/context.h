/* This node as its peers see it, and the parts that know of them.
 *
 * Nothing in src/membership is thread-safe unless it says so: the cluster's lock covers it. Any
 * file may read these fields, and the comments say which one writes each. src/cluster shares this
 * struct, so it is not private. */
#ifndef COVEY_MEMBERSHIP_CONTEXT_H
#define COVEY_MEMBERSHIP_CONTEXT_H

#include "base/bounds.h"
#include "base/log.h"
#include "membership/settings.h"

struct membership {
    /* Set by membership_new. */
    struct cache *cache;
    const struct log *log;
    char *name;
    char *endpoint;
    uint64_t incarnation; /* random for each run of the node */

    /* cluster/cluster.c */
    struct cluster_settings settings;
    char cluster_name[LIMIT_NAME + 1]; /* it never changes once there are peers */
    bool leaving;
    bool stopped;

    uint64_t epoch;         /* cluster/ownership.c raises it when this node's view changes */
    micros started_at;      /* and sets this once each peer has answered or been given up on */
    uint64_t status_serial; /* src/cluster numbers its statuses and its writes */

    /* Any file sets this when it changes something that others may act on. cluster/lock.c clears
     * it and lets them act, before the lock is released. */
    bool changed;

    /* Each is private to the file of its name. */
    struct peers *peers;
    struct members *members;
    struct health *health;
    struct calls *calls;
    struct senders *senders;
};

#endif
