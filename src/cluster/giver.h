/* A giver is a previous owner that passes on entries, in a hand-off or in answer to a peek. It says
 * which writes had reached it, so that their tombstones need not block what it read afterwards.
 * Private to src/cluster. */
#ifndef COVEY_CLUSTER_GIVER_H
#define COVEY_CLUSTER_GIVER_H

#include "cache/effect.h"
#include "cluster/components.h"
#include "membership/peers.h"
#include "wire/peer.h"

/* To free(). NULL when out of memory. */
struct ended_peers *ended_peers_new(void);
/* A forgotten peer is in no giver's `reached_by`. If its process had ended, so had its writes. */
void ended_peers_add(struct cluster *cluster, peer_id peer, micros now);

/* Puts the field `reached_by`. Call it no later than the entries are read. */
void put_reached_by(const struct membership *membership, struct buffer *frame);

/* Whether the peer, which may be NULL, had missed no write when it read its entries. */
bool giver_is_trusted(struct cluster *cluster, const struct peer *peer, micros read_at);

/* Reads `reached_by` from a trusted giver's fields. Without the field, or without memory, the giver
 * knows of no write. */
struct giver giver_read(const struct cluster *cluster, const msgpack_object *fields,
                        micros read_at);
void giver_free(struct giver *giver);

#endif
