/* One key that the cache wants from a source, and the source's answer. The cache owns the load.
 * From being handed to a source until the source finishes it, the fields below are the source's
 * alone. A load that nobody has answered is a not-found. */
#ifndef COVEY_CACHE_LOAD_H
#define COVEY_CACHE_LOAD_H

#include "base/clock.h"
#include "base/list.h"
#include "base/status.h"

#include <covey/config.h>

#define TTL_OF_GROUP ((micros)-1)

struct covey_load {
    struct list link; /* for whoever has the load */
    covey_bytes key;
    size_t max_value;
    micros asked; /* when it was handed to the source */

    covey_status status;
    covey_value *entry; /* with COVEY_OK */
    char *message;      /* with a failure; NULL if memory ran out */
    micros ttl;         /* TTL_OF_GROUP, or the source's own; 0 means not to keep the answer */
    micros longest_ttl; /* a cap on either of them */
};

/* Makes the load a not-found for `key`, which it borrows. */
void load_init(covey_load *load, covey_bytes key, size_t max_value);

/* Frees the answer and makes the load a not-found again. */
void load_clear(covey_load *load);

/* Replaces the answer with a failure. covey_load_give and the rest are in <covey/config.h>. */
PRINTF_LIKE(3, 4) void load_fail(covey_load *load, covey_status status, const char *format, ...);

#endif
