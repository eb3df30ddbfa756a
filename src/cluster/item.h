/* The answer for one key of a fetch or a peek, on the wire:
 * [index, kind, value or message or nil, time left, stale, lease, version].
 * `kind` is a covey_status by its number, or one of those below. After ITEM_OVERTAKEN the
 * answer is still to come. */
#ifndef COVEY_CLUSTER_ITEM_H
#define COVEY_CLUSTER_ITEM_H

#include "cache/answer.h"
#include "wire/peer.h"

enum { ITEM_UNFINISHED = 100, ITEM_SAME = 101, ITEM_OVERTAKEN = 102 };

void put_item(struct buffer *buffer, size_t index, const struct answer *answer, micros now);

/* Times count from `sent`, when the question left, which is before the peer measured them. */
struct answer read_item_answer(const msgpack_object *item, covey_bytes key, micros sent);

#endif
