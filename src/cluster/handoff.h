/* Passing entries to their new owners, and then dropping them. Each is a pass over all groups, in
 * bounded steps. Private to src/cluster.
 *
 * Two things keep a batch that is on its way from undoing a write. While a node hands off it grants
 * no ownership leases, so every write goes to every node and leaves a tombstone there, which blocks
 * a handed-over value unless that was read after the write (cache/tombstones.c). And a batch says
 * when it was read, on the receiver's own clock as far as the sender can be sure of it; the
 * receiver refuses one that is older than a tombstone lasts. Lifetimes count from that same moment,
 * so none grows on the way. */
#ifndef COVEY_CLUSTER_HANDOFF_H
#define COVEY_CLUSTER_HANDOFF_H

#include "cache/work.h"
#include "cluster/components.h"

enum pass_state { PASS_RUNNING, PASS_DONE, PASS_REFUSED };

/* To free(). NULL when out of memory. */
struct handoff *handoff_new(void);

void handoff_begin(struct cluster *cluster);
enum pass_state handoff_step(struct cluster *cluster, struct deferred_work *work);
void purge_begin(struct cluster *cluster, struct deferred_work *work);
enum pass_state purge_step(struct cluster *cluster);
/* Ends the pass that is under way, of either kind. */
void handoff_abandon(struct cluster *cluster);

void handoff_pause(struct cluster *cluster, micros until);
bool handoff_is_paused(const struct cluster *cluster, micros now);
/* How many entries have been taken over since the last call. */
uint64_t handoff_take_count(struct cluster *cluster);

/* Records that entries have gone to a new owner in some other way: it has peeked at them. */
void handoff_note_given(struct cluster *cluster, micros now);
bool handoff_has_given_since(const struct cluster *cluster, micros since);

#endif
