/* How many connections a database lets a source have, which may be fewer than its `concurrency`.
 * One limit serves all of a source's threads, and every call is thread-safe.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_CONNECTION_LIMIT_H
#define COVEY_SOURCE_CONNECTION_LIMIT_H

#include "base/clock.h"
#include "source/host.h"

#include <pthread.h>

struct connection_limit {
    const struct source_host *host;
    unsigned concurrency;

    pthread_mutex_t lock; /* over the rest; no other is taken under it */
    unsigned open;
    unsigned most;      /* for a while after a refusal */
    micros refused_at;  /* 0 if the limit does not apply */
    micros empty_since; /* the first refusal by a full server since a connection last opened */
    micros logged_at;
};

void limit_init(struct connection_limit *limit, const struct source_host *host,
                unsigned concurrency);
void limit_free(struct connection_limit *limit);

void limit_opened(struct connection_limit *limit);
void limit_closed(struct connection_limit *limit);
bool limit_has_open(struct connection_limit *limit);

/* A connection could not be opened; COVEY_OVERLOADED says that the server is full. Returns whether
 * loads should wait for another connection, and not fail. */
bool limit_refused(struct connection_limit *limit, const covey_error *cause, micros now);

/* How many threads the source should have now. At least one. */
unsigned limit_threads(struct connection_limit *limit, micros now);

#endif
