/* Opening a session that listens on a source's `notify` channel, and proving that it hears.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_SUBSCRIBE_H
#define COVEY_SOURCE_POSTGRES_SUBSCRIBE_H

#include "source/postgres_connect.h"
#include "source/postgres_server.h"
#include "source/postgres_spelling.h"

struct subscription {
    PGconn *session;
    struct server server;
    struct spelling spelling;
    uint64_t process; /* at the server */
};

/* `silent` may be NULL. In any case, the caller closes the session with PQfinish. */
covey_status postgres_subscribe(const struct job *job, struct silent_hosts *silent,
                                struct subscription *subscription, covey_error *error);

/* Fails unless the server answers, and from the process that listens. */
covey_status subscription_ping(const struct job *job, const struct subscription *subscription,
                               covey_error *error);

#endif
