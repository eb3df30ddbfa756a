/* What the sources that query a database server share: connecting within the server's limit, trying
 * again on a new session, and finding the key that has made a batch fail.
 *
 * A database's calls give COVEY_TIMEOUT when the job is over, COVEY_UNAVAILABLE when the session is
 * of no more use, and COVEY_SOURCE_ERROR when the server has refused a statement.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_DATABASE_H
#define COVEY_SOURCE_DATABASE_H

#include "source/row.h"

/* One run of the source's query for one load, or of its batch_query for several. */
struct query {
    const struct job *job;
    struct rows rows; /* the database adds to them, until rows_are_mostly_waste */
    /* It sets these with a failure: */
    bool may_be_one_keys_fault;
    bool is_batch_query_broken; /* a migration may leave it behind while query still works */
};

struct database {
    /* COVEY_OVERLOADED says that the server takes no more connections. It may leave a session after
     * a failure too. */
    covey_status (*open)(const struct job *job, void **session, covey_error *error);
    /* It may put another session in the place of `*session`. */
    covey_status (*query)(struct query *query, void **session, covey_error *error);
    /* Optional. Has the server end a query that gave COVEY_TIMEOUT, or has rows left. `close`
     * follows. */
    void (*cancel)(const struct job *job, void *session);
    void (*close)(void *session); /* takes NULL, and does not wait */
};

/* A source_kind's `load`, `after_load` and `disconnect`. */
void database_load(const struct database *database, const struct job *job, void **slot);
void database_after_load(const struct job *job, void *context);
void database_disconnect(void *context);

#endif
