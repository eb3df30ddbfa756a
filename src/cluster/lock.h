/* The cluster's one mutex. Private to src/cluster.
 *
 * The files that include this one are where threads enter the cluster. Those below it do not take
 * the lock, and what they change is acted on here, just before the lock is released. The exception
 * is invalidate.c, to end a part that has waited for clients. */
#ifndef COVEY_CLUSTER_LOCK_H
#define COVEY_CLUSTER_LOCK_H

#include "cache/work.h"
#include "cluster/components.h"

void cluster_lock_init(struct cluster *cluster, const struct log *host_log);
void cluster_lock_destroy(struct cluster *cluster);

void cluster_lock(struct cluster *cluster);
/* Acts on whatever has changed, until nothing more does. */
void cluster_settle(struct cluster *cluster, struct deferred_work *work);
/* Settles, unlocks, and passes on the lines that were logged. A caller that has nothing to settle
 * may pass a NULL `work`. */
void cluster_unlock(struct cluster *cluster, struct deferred_work *work);

#endif
