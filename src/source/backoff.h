/* Spacing the attempts to reach a server that is down or has asked for a pause. One back-off serves
 * all of a source's threads, and every call is thread-safe.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_BACKOFF_H
#define COVEY_SOURCE_BACKOFF_H

#include "base/clock.h"
#include "source/host.h"

#include <pthread.h>

struct backoff {
    const struct source_host *host;
    pthread_mutex_t lock;
    micros pause; /* 0 while the server can be reached */
    micros next_try;
    covey_error fault;
    micros held_until; /* see backoff_hold */
    covey_error hold_cause;
};

void backoff_init(struct backoff *backoff, const struct source_host *host);
void backoff_free(struct backoff *backoff);

/* COVEY_OK if the caller may try to connect, and otherwise the last attempt's failure. */
covey_status backoff_admit(struct backoff *backoff, covey_error *error);

/* How an attempt went: `fault` is NULL if it connected. Each change is logged once. */
void backoff_report(struct backoff *backoff, const covey_error *fault);

/* Admits nobody before `until`, whatever is reported of the attempts that are under way. */
void backoff_hold(struct backoff *backoff, micros until, const covey_error *cause);

/* The pause that follows `pause`, which is 0 at the first failure. */
micros backoff_next_pause(micros pause);

#endif
