/* One connection to PostgreSQL, for one thread, with the statuses of database.h. No call waits past
 * its job's deadline or stop.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_SESSION_H
#define COVEY_SOURCE_POSTGRES_SESSION_H

#include "source/kind.h"

#include <libpq-fe.h>

/* The next result of what was sent, for the caller to clear; NULL after a statement's last. */
covey_status postgres_next(const struct job *job, PGconn *session, PGresult **result,
                           covey_error *error);

/* Runs one command by itself. `result`, unless it is NULL, gets its result if all is well. */
covey_status postgres_run(const struct job *job, PGconn *session, const char *command,
                          PGresult **result, covey_error *error);

/* The same for a command that returns one whole number. */
covey_status postgres_ask_number(const struct job *job, PGconn *session, const char *command,
                                 uint64_t *number, covey_error *error);

/* The id of the server's process that answers. Through a pooler, it is not PQbackendPID. */
covey_status postgres_ask_process(const struct job *job, PGconn *session, uint64_t *process,
                                  covey_error *error);

/* Turns a failed result, or with NULL the connection's own failure, into an error. */
covey_status postgres_explain(PGconn *session, const PGresult *result, covey_error *error);

/* True if the result's SQLSTATE starts with `prefix`. */
bool postgres_state_is(const PGresult *result, const char *prefix);

#endif
