/* What a flight brings back: its lifetime, and whether it is stored. Private to src/cache. */
#ifndef COVEY_CACHE_KEEP_H
#define COVEY_CACHE_KEEP_H

#include "cache/answer.h"
#include "cache/load.h"
#include "cache/stripe.h"

/* The source's answer under the group's policy. It counts the load, and clears it. */
struct answer answer_of_load(struct deferred_work *work, struct stripe *stripe, covey_load *load);

/* Both borrow the answer, and return the bytes added; entries_trim follows. */

/* Stores what the source said, if it is to be kept, in place of any stale value. An answer that is
 * stale itself is kept only for what is left of that value's windows. A value with no
 * lifetime is kept only to be revalidated. */
size_t keep_loaded(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                   covey_bytes key, struct answer answer);
/* Stores a previous owner's value or not-found, as cache_accept would. */
size_t keep_peeked(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                   covey_bytes key, const struct answer *answer);

#endif
