/* Which of this node's groups its peers lack. This is for the log and the reports alone: a get
 * learns of it from the owner's refusal. Private to src/cluster.
 *
 * Pings carry a digest of their sender's groups, and a reply adds their names if that is news. */
#ifndef COVEY_CLUSTER_PEER_GROUPS_H
#define COVEY_CLUSTER_PEER_GROUPS_H

#include "cluster/components.h"
#include "membership/peers.h"
#include "wire/peer.h"

/* NULL when out of memory. */
struct peer_groups *peer_groups_new(void);
void peer_groups_destroy(struct peer_groups *groups); /* takes NULL */

enum { GROUPS_FIELDS = 2 };

/* Each writes that many fields: of a ping, and of the reply to one. */
void put_groups_question(const struct cluster *cluster, const struct peer *to,
                         struct buffer *frame);
void put_groups_answer(const struct cluster *cluster, const msgpack_object *question,
                       struct buffer *frame);
void take_groups_answer(const struct cluster *cluster, struct peer *from,
                        const msgpack_object *fields);

/* NULL for a peer that is down, or that does not say. */
const covey_names *peer_missing_groups(const struct peer *peer);
/* How many of this node's groups some peer lacks. */
size_t count_differing_groups(const struct cluster *cluster);

#endif
