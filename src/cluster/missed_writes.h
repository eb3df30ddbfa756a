/* The writes that a peer has missed. They are kept as keys to drop, within a bound; past it, the
 * peer is to flush the group. A peer takes no keys again until replay.c has sent them to it.
 * Private to src/cluster.
 *
 * Pings name the nodes for which their sender keeps missed writes. If it dies before it has
 * replayed them, those who heard it send those nodes a flush in its place. */
#ifndef COVEY_CLUSTER_MISSED_WRITES_H
#define COVEY_CLUSTER_MISSED_WRITES_H

#include "cluster/components.h"
#include "cluster/write.h"
#include "membership/peers.h"

/* Both are to free(), and NULL when out of memory. */
struct missed_writes *missed_writes_new(void);
struct peer_missed_writes *peer_missed_writes_new(void);

/* With no keys, it has missed a flush. `since` is when the write began. */
void missed_writes_add(struct cluster *cluster, struct peer *peer, struct group *group,
                       const covey_bytes *keys, size_t key_count, micros since);
void missed_writes_forget(struct cluster *cluster, struct peer *peer);
/* The peer has died with the writes that it kept for others. */
void missed_writes_inherit(struct cluster *cluster, struct deferred_work *work, struct peer *dead);

/* True until the last replay has been confirmed. */
bool has_missed_writes(const struct peer *peer);
/* True if has_missed_writes has changed since the last call, so that the peers should be told. */
bool missed_writes_take_change(struct peer *peer);
/* True if a peer in contact says that it keeps missed writes for that node. */
bool others_will_replay(const struct cluster *cluster, const char *name);

/* What a peer has missed in one group. */
struct missed_write;

typedef void replay_action(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                           struct missed_write *missed);

/* Calls `replay` on each of the peer's records, unless replays are under way or held back. */
void missed_writes_each_due(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                            replay_action *replay);
/* Fills in the delete or flush that makes up for the record. Its keys point into the record, and
 * the array of them is to free(). False when out of memory. */
bool missed_write_describe(const struct missed_write *missed, struct write *write, micros *since);
void missed_write_remove(struct cluster *cluster, struct missed_write *missed);

void replay_started(struct peer *peer);
void replay_ended(struct cluster *cluster, struct peer *peer);
/* A call to the peer has failed, so the next replay should wait a little. */
void replay_back_off(struct peer *peer, micros now);
void replay_cancel_back_off(struct peer *peer);

#endif
