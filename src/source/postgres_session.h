/* One connection to PostgreSQL, for one thread. No call waits past its job's deadline or stop.
 *
 * The calls give COVEY_TIMEOUT when the job is over, COVEY_UNAVAILABLE when the connection is of no
 * more use, and COVEY_SOURCE_ERROR when the server has refused a statement. After either of the
 * first two, the caller closes the connection.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_SESSION_H
#define COVEY_SOURCE_POSTGRES_SESSION_H

#include "source/kind.h"

#include <libpq-fe.h>

/* Gives COVEY_BAD_REQUEST, with a message that shows none of the URL. */
covey_status postgres_check_url(const char *url, covey_error *error);

/* The session is read-only, and the server ends a statement that passes the source's timeout. */
covey_status postgres_connect(const struct job *job, PGconn **session, covey_error *error);

/* The next result of what was sent, for the caller to clear; NULL after the last. */
covey_status postgres_next(const struct job *job, PGconn *session, PGresult **result,
                           covey_error *error);

/* Waits for the end of a command, given what the PQsend call returned. `result`, unless it is NULL,
 * gets the command's result if all is well. */
covey_status postgres_finish(const struct job *job, PGconn *session, int sent, PGresult **result,
                             covey_error *error);

/* Turns a failed result, or with NULL the connection's own failure, into an error. */
covey_status postgres_explain(PGconn *session, const PGresult *result, covey_error *error);

/* True if the result's SQLSTATE starts with `prefix`. */
bool postgres_state_is(const PGresult *result, const char *prefix);

#endif
