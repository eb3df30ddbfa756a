/* Sending fetches, claims and peeks. All that one batch of work asks of one peer and group goes in
 * one message. The answers come back in as many as it takes, so a slow key holds up no other.
 * Private to src/cluster. */
#ifndef COVEY_CLUSTER_FETCH_CALL_H
#define COVEY_CLUSTER_FETCH_CALL_H

#include "cache/work.h"

/* The `send_reads` of cache_peers, whose context is the cluster. It takes the lock. */
void peer_reads_send(void *context, struct deferred_work *work, struct list *peer_reads);

#endif
