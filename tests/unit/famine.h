/* Makes allocations fail. A program called test_famine* is linked so that every call of malloc and
 * its like from Covey and the tests comes here. Calls inside shared libraries do not. */
#ifndef COVEY_TESTS_FAMINE_H
#define COVEY_TESTS_FAMINE_H

#include "unit/check.h"

#include "base/status.h"

/* Plays the scene with the first allocation after famine_begin refused, then the second, and so on
 * until one is not reached. Then it does the same with every later allocation refused too. Each
 * time, the scene must free all that it allocates. */
void famine_play(void (*scene)(const void *context), const void *context);

/* Once each in a scene. They hold for every thread. */
void famine_begin(void);
void famine_end(void);

/* How many allocations have been refused in this playing of the scene. */
size_t famine_refusals(void);

static inline bool famine_struck(void) {
    return famine_refusals() > 0;
}

/* True for COVEY_OK. Anything else must be put down to a refused allocation. */
bool famine_spared(covey_status status, const covey_error *error);

#endif
