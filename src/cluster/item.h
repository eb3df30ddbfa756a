/* The answer for one key of a fetch or a peek, on the wire:
 * [index, kind, value or message or nil, time left, stale, lease, version].
 * `kind` is a covey_status by its number, or one of those below. After ITEM_OVERTAKEN the
 * answer is still to come. A peek's answer ends with the three items of put_lifetime_details, and a
 * claim's that has a token with [token, whether the value is a fallback]. */
#ifndef COVEY_CLUSTER_ITEM_H
#define COVEY_CLUSTER_ITEM_H

#include "cache/answer.h"
#include "cache/peers.h"
#include "membership/peers.h"
#include "wire/peer.h"

enum { ITEM_UNFINISHED = 100, ITEM_SAME = 101, ITEM_OVERTAKEN = 102 };

void put_item(struct buffer *buffer, size_t index, const struct answer *answer, bool is_peek,
              micros now);

/* For an entry that moves to another node: whether it took its group's lifetime, how long ago it
 * expired, and `must_revalidate`. 0.1.0 sends none of them, and takes no entry that has no time
 * left. A validator stays behind, so the new owner's first load is a full one. */
void put_lifetime_details(struct buffer *buffer, const struct answer *answer, micros now);
/* Reads those, which start at `index`, and corrects the answer's `expires`. */
void read_lifetime_details(const msgpack_object *array, size_t index, struct group *group,
                           micros now, struct answer *answer);

/* False if the peer, which may be NULL, might serve such an entry stale, and so must not get it. */
static inline bool peer_heeds_must_revalidate(const struct peer *peer) {
    return peer && peer->status.revision >= 2;
}

/* Times count from when the question left, which is before the peer measured them. */
struct answer read_item_answer(const msgpack_object *item, const struct peer_read *peer_read);

#endif
