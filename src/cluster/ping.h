/* Pings. A ping and its reply each carry their sender's status, and the reply may grant an
 * ownership lease. Private to src/cluster. */
#ifndef COVEY_CLUSTER_PING_H
#define COVEY_CLUSTER_PING_H

#include "cluster/incoming.h"

/* Sends the pings that are due, marks silent peers as down, and forgets those that have gone. */
void pings_tick(struct cluster *cluster, struct deferred_work *work);

/* Takes the lock. */
void serve_ping(const struct incoming_call *incoming);

#endif
