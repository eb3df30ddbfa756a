/* Bringing a write to the node that answers for each of its keys, which then invalidates. A flush
 * has no owner, so the node that was asked does that. Private to src/cluster. */
#ifndef COVEY_CLUSTER_ROUTE_WRITE_H
#define COVEY_CLUSTER_ROUTE_WRITE_H

#include "cluster/change.h"

/* To free(). NULL when out of memory. */
struct held_writes *held_writes_new(void);

/* Needs no lock. If it returns NULL, there is no memory or nothing to do, and the write has been
 * answered. */
struct change *write_prepare(struct cluster *cluster, struct deferred_work *work,
                             struct write *write);
/* Takes the change, and sees that the write is answered by its deadline. True if it has been. */
bool write_route(struct change *change, struct deferred_work *work, struct write *write);

/* Releases a token that no client has got. Out of memory, it leaves the token to lapse. */
void write_give_back(struct cluster *cluster, struct deferred_work *work, struct group *group,
                     covey_bytes key, uint64_t token);

/* Routes the writes that were held, once anything has changed. */
void writes_resume(struct cluster *cluster, struct deferred_work *work);

#endif
