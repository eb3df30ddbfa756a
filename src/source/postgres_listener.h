/* Follows a source's `notify` channel on a thread and a connection of its own, and tells the host
 * of each change. Without `notify` it does nothing.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_LISTENER_H
#define COVEY_SOURCE_POSTGRES_LISTENER_H

#include "source/postgres_session.h"

/* A source_kind's `share` and `unshare`. */
void *listener_start(const struct job *job);
void listener_stop(void *context);

/* A source_kind's `await_listening`. */
bool listener_await(void *context, micros deadline);

/* True while there is a channel and its notifications may be missed. Thread-safe. */
bool listener_misses_changes(const void *context);

/* Has the session listen on the channel. */
covey_status listener_subscribe(const struct job *job, PGconn *session, covey_error *error);

#endif
