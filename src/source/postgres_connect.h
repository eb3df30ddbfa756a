/* Opening a session with the first of a URL's hosts that answers and fits.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_CONNECT_H
#define COVEY_SOURCE_POSTGRES_CONNECT_H

#include "source/postgres_hosts.h"
#include "source/postgres_session.h"

enum { MOST_SILENT_HOSTS = 3 };

/* The hosts that have lately kept a source waiting, and so are tried last. Thread-safe. */
struct silent_hosts {
    pthread_mutex_t lock;
    struct host items[MOST_SILENT_HOSTS];
    micros until[MOST_SILENT_HOSTS];
};

struct postgres_target {
    const char *url;
    bool needs_primary;          /* whatever the URL's target_session_attrs say */
    struct silent_hosts *silent; /* may be NULL */
};

/* Gives COVEY_BAD_REQUEST, with a message that names the setting and shows none of the URL. */
covey_status postgres_check_url(const char *setting, const char *url, covey_error *error);

/* COVEY_OVERLOADED says that the server takes no more connections. `*session` is NULL after a
 * failure. */
covey_status postgres_connect(const struct job *job, const struct postgres_target *target,
                              PGconn **session, covey_error *error);

/* Whether the session's URL lets it go to a primary. */
bool postgres_may_use_primary(PGconn *session);

#endif
