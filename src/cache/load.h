/* One key that the cache wants from a source, and the source's answer. The cache owns the load.
 * From being handed to a source until the source finishes it, the fields below are the source's
 * alone, but for the atomic ones. A load that nobody has answered is a not-found. */
#ifndef COVEY_CACHE_LOAD_H
#define COVEY_CACHE_LOAD_H

#include "base/clock.h"
#include "base/list.h"
#include "base/status.h"

#include <covey/config.h>
#include <stdatomic.h>
#include <stdbool.h>

#define TTL_OF_GROUP ((micros)-1)

struct arena;
struct load_queue;

struct covey_load {
    struct list link; /* for whoever has the load */
    covey_bytes key;
    size_t max_value;
    struct arena *arena; /* for the value, or NULL */
    micros asked;        /* when it was first handed to a source */
    bool is_refresh;     /* the key has an expired value, which readers may be getting meanwhile */
    /* That value if it has a validator, or NULL. The source may give it again if it still stands.
     */
    covey_value *expired;
    bool wants_validator; /* the group holds values past their expiry */

    /* The cache's: the last deadline of the readers that wait for it, or 0 while none does. It is
     * stored before `queue` is read, and read after `queue` is stored, so no change is missed. */
    _Atomic(micros) wanted_until;
    _Atomic(micros)
        hurry_by; /* likewise: the deadline of a reader who joined with an earlier one */

    /* source/queue.c writes these. */
    _Atomic(struct load_queue *) queue; /* NULL unless it waits in one */
    atomic_bool started;
    uint8_t priority;
    micros queued_at;

    covey_status status;
    covey_value *entry;   /* with COVEY_OK */
    char *message;        /* with a failure; NULL if memory ran out */
    micros ttl;           /* TTL_OF_GROUP, or the source's own; 0 means not to keep the answer */
    micros longest_ttl;   /* a cap on either of them */
    bool stale;           /* the source is a cache itself, and the value has expired there */
    bool must_revalidate; /* the value must not be served once it has expired */
};

/* Makes the load a not-found for `key`, which it borrows. */
void load_init(covey_load *load, covey_bytes key, size_t max_value);

/* Frees the answer and makes the load a not-found again. */
void load_clear(covey_load *load);

/* Fails the load as too_large, and returns false, if `size` is over `max_value`. */
bool load_check_size(covey_load *load, size_t size, size_t max_value);

/* covey_load_give, with a validator that may come back in `expired` at the key's next load. */
void load_give_with_validator(covey_load *load, covey_bytes value, covey_bytes validator);

/* Replaces the answer with a failure. covey_load_give and the rest are in <covey/config.h>. */
PRINTF_LIKE(3, 4) void load_fail(covey_load *load, covey_status status, const char *format, ...);

#endif
