/* The hash ring, as docs/protocol.md specifies it. A ring never changes once it is built. */
#ifndef COVEY_MEMBERSHIP_RING_H
#define COVEY_MEMBERSHIP_RING_H

#include "base/bytes.h"

enum { MOST_MEMBERS = 2048, MOST_RING_POINTS = 1 << 24 };

struct member {
    const char *name;
    const char *endpoint;
    unsigned weight;
};

struct ring_point {
    uint64_t position;
    uint32_t member;
};

struct ring {
    struct ring_point *points; /* in order of position */
    size_t point_count;
    uint32_t *first_at; /* by a position's top bits: the first point with such bits or higher */
    unsigned shift;
};

/* `members` must be in order of name, and have at most MOST_RING_POINTS points between them. False
 * when out of memory. */
bool ring_build(struct ring *ring, const struct member *members, size_t count, unsigned points);
void ring_free(struct ring *ring);

/* The point of the key's owner. The ring must have points. */
size_t ring_find(const struct ring *ring, covey_bytes key);

static inline size_t ring_next(const struct ring *ring, size_t point) {
    return point + 1 < ring->point_count ? point + 1 : 0;
}

/* Adds each member's fraction of all keys to `shares`. */
void ring_shares(const struct ring *ring, double *shares);

#endif
