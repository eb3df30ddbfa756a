/* This node's writes that are still on their way to all other nodes. Until such a write ends, a
 * peer may hold the old value, or may yet drop a newer one. Private to src/cluster. */
#ifndef COVEY_CLUSTER_OPEN_WRITES_H
#define COVEY_CLUSTER_OPEN_WRITES_H

#include "cluster/change.h"

/* To free(). NULL when out of memory. */
struct open_writes *open_writes_new(void);

/* Each does nothing if the part is in that state already. */
void open_write_begin(struct part *part);
void open_write_end(struct part *part);

/* When memory is short, it may say so of any key. */
bool key_is_being_written(const struct cluster *cluster, const struct group *group,
                          covey_bytes key);
/* True if one that began before this node's view last changed is still open. */
bool open_writes_predate_view(const struct cluster *cluster);
/* Every write of this node's up to this serial has ended. */
uint64_t writes_ended_through(const struct cluster *cluster);

#endif
