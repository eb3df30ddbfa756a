/* How long an entry may be served, and by which rules. */
#ifndef COVEY_STORE_LIFETIME_H
#define COVEY_STORE_LIFETIME_H

#include "base/clock.h"

#include <stdbool.h>

struct lifetime {
    micros expires;       /* the store rounds it down to a millisecond */
    bool absent;          /* it is that of a cached not-found */
    bool has_group_ttl;   /* it came from the group, and not from a set or a source */
    bool must_revalidate; /* the entry is never served once it has expired */
};

/* Whether a group's stale windows apply. */
static inline bool lifetime_may_be_stale(struct lifetime lifetime) {
    return !lifetime.absent && !lifetime.must_revalidate;
}

/* Whether the entry is fresh, or may be stale and is less than `window` past its expiry. */
static inline bool lifetime_covers(struct lifetime lifetime, micros window, micros now) {
    return now < lifetime.expires + (lifetime_may_be_stale(lifetime) ? window : 0);
}

#endif
