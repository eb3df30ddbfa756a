/* The protocol's limits, as docs/protocol.md states them. */
#ifndef COVEY_BASE_BOUNDS_H
#define COVEY_BASE_BOUNDS_H

#include "base/bytes.h"
#include "base/clock.h"

#define LIMIT_KEY (4 * KIB)
#define LIMIT_KEYS ((size_t)10000)
#define LIMIT_NAME ((size_t)255)   /* of a group or a node */
#define LIMIT_NAMES ((size_t)8192) /* in a list of nodes: more than a node can know of */
#define LIMIT_REPLY (64 * MIB)
/* The most that `max_value` can be: the value must fit in a reply. */
#define LIMIT_VALUE (63 * MIB)
/* libzmq drops the connection at a larger frame, with no reply, so this stays well above the
 * others: a request that is merely too large is told so. */
#define LIMIT_FRAME (128 * MIB)
#define LIMIT_TIMEOUT (3600 * SECOND)

#define LIMIT_NEAR_LEASE (60 * SECOND)
#define DEFAULT_MAX_VALUE (16 * MIB)
#define DEFAULT_TIMEOUT (5 * SECOND)
#define DEFAULT_HOLD (3 * SECOND)

#endif
