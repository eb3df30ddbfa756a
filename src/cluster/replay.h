/* Sending a peer the writes that it has missed. Private to src/cluster. */
#ifndef COVEY_CLUSTER_REPLAY_H
#define COVEY_CLUSTER_REPLAY_H

#include "cluster/components.h"
#include "membership/peers.h"

/* Does nothing while earlier replays are under way, or just after one has failed. */
void replay_missed_writes(struct cluster *cluster, struct deferred_work *work, struct peer *peer);

#endif
