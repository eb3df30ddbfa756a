/* Deadlines in order: a pairing heap whose links live inside the items, so adding one cannot fail.
 * Not thread-safe. A zeroed heap is empty. */
#ifndef COVEY_BASE_TIMERS_H
#define COVEY_BASE_TIMERS_H

#include "base/clock.h"

#include <stddef.h>

struct timer {
    micros due;
    struct timer *child;
    struct timer *sibling;
    struct timer *before; /* the sibling to the left, or the parent of a first child */
};

struct timers {
    struct timer *first;
};

void timers_add(struct timers *timers, struct timer *timer, micros due);
/* The timer must be in the heap. */
void timers_remove(struct timers *timers, struct timer *timer);

static inline micros timers_next(const struct timers *timers) {
    return timers->first ? timers->first->due : NEVER;
}

/* The earliest timer if it is due, or NULL. It stays in the heap. */
static inline struct timer *timers_due(const struct timers *timers, micros now) {
    return timers_next(timers) <= now ? timers->first : NULL;
}

#endif
