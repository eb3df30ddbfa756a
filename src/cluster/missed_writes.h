/* The writes that a peer has missed. They are kept as keys to drop, within a bound; past it, the
 * peer is to flush the group. A peer takes no keys again until replay.c has sent them to it.
 * behind.h tells how the other nodes learn of that. Private to src/cluster. */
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
/* It may have missed any write, in any group. `since` is 0 if nobody knows since when. */
void missed_writes_add_everything(struct cluster *cluster, struct peer *peer, micros since);
void missed_writes_forget(struct cluster *cluster, struct peer *peer);

/* A new peer has missed the writes that this node made before it knew of the peer. There is nothing
 * to replay: it is told when the last one was, and judges for itself. */
void missed_writes_note_write(struct cluster *cluster, micros now);
void missed_writes_add_stranger(struct cluster *cluster, struct peer *peer);
/* When that write was, or 0 once the peer has been told. */
micros missed_as_stranger_at(const struct peer *peer);
void missed_writes_stranger_is_told(struct cluster *cluster, struct peer *peer);

/* Rises whenever has_missed_writes becomes true for a peer. That voids this node's ownership
 * leases, since their makers do not know of it. */
uint64_t missed_writes_peers_added(const struct cluster *cluster);

/* True until the last replay has been confirmed. */
bool has_missed_writes(const struct peer *peer);
/* True if has_missed_writes has changed since the last call, so that the peers should be told. */
bool missed_writes_take_change(struct peer *peer);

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
