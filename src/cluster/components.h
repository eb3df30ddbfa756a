/* What a cluster is made of. Private to src/cluster.
 *
 * Unless it says otherwise, each function that takes a cluster needs the cluster's lock. */
#ifndef COVEY_CLUSTER_COMPONENTS_H
#define COVEY_CLUSTER_COMPONENTS_H

#include "membership/context.h"

#include <pthread.h>

struct cluster {
    /* lock.c */
    pthread_mutex_t lock;
    struct log log; /* writes into `lines`, which cluster_unlock passes on to `host_log` */
    struct buffer lines;
    const struct log *host_log;

    /* Set by cluster_new. */
    struct membership *membership;

    /* Each is private to one file. */
    struct views *views;                 /* view.c */
    struct missed_writes *missed_writes; /* missed_writes.c */
    struct behind *behind;               /* behind.c */
    struct changes *changes;             /* change.c */
    struct held_writes *held_writes;     /* route_write.c */
    struct open_writes *open_writes;     /* open_writes.c */
    struct waiting_swaps *waiting_swaps; /* swap.c */
    struct handoff *handoff;             /* handoff.c */
    struct ended_peers *ended_peers;     /* giver.c */
    struct fence *fence;                 /* fence.c */
    struct ownership *ownership;         /* ownership.c */
};

#endif
