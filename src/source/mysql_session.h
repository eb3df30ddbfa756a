/* One connection to MySQL or MariaDB, for one thread, with the statuses of database.h. Names here
 * start with my_, as mysql_ and mariadb_ are the connector's.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_MYSQL_SESSION_H
#define COVEY_SOURCE_MYSQL_SESSION_H

#include "source/kind.h"

#include <mysql.h>

/* A LIMIT that leaves out no row. */
#define MY_NO_LIMIT "18446744073709551615"

struct my_session {
    MYSQL *handle;    /* NULL once it is closed */
    unsigned long id; /* the server's number for it */
    char tag[32];     /* a comment that begins its statements, and no other session's */
    micros busy_from; /* when a statement was sent whose end has not been seen, or 0 */

    /* Of the last failure: */
    unsigned error_number;
    char error_state[SQLSTATE_LENGTH + 1];
};

/* A malformed URL gives COVEY_BAD_REQUEST, and a full server COVEY_OVERLOADED. The caller calls
 * my_close in any case. */
covey_status my_connect(const struct job *job, struct my_session *session, covey_error *error);

/* Makes the session read-only, has the server end a statement that passes the source's timeout,
 * and undoes the defaults that would change an answer. */
covey_status my_set_up(const struct job *job, struct my_session *session, covey_error *error);

void my_close(struct my_session *session); /* it does not wait, and may be called again */

/* Waits for what a call ending in _start or _cont asked for. Once the job is over it breaks the
 * connection, so that the call fails at its next step. */
int my_await(const struct job *job, MYSQL *handle, int wanted);

/* Runs one of the connector's calls, such as mysql_stmt_execute, without blocking past the job. */
#define MY_CALL(job, handle, call, result, object, ...)                                            \
    for (int wanted = call##_start(result, object, ##__VA_ARGS__); wanted;)                        \
    wanted = call##_cont(result, object, my_await(job, handle, wanted))

/* Runs a command. One that returns rows needs `rows`, which the caller frees after a success. */
covey_status my_run(const struct job *job, struct my_session *session, const char *command,
                    MYSQL_RES **rows, covey_error *error);

/* Runs a query, and says whether it gave a row. That is false after a failure. */
covey_status my_finds_row(const struct job *job, struct my_session *session, const char *query,
                          bool *is_found, covey_error *error);

/* Turns the last failure of the statement, or with NULL of the session, into an error. */
covey_status my_explain(const struct job *job, struct my_session *session, MYSQL_STMT *statement,
                        covey_error *error);

/* Whether the last failure's SQLSTATE begins so. */
bool my_state_is(const struct my_session *session, const char *start);

static inline bool my_has_backslash_escapes(const struct my_session *session) {
    return !(session->handle->server_status & SERVER_STATUS_NO_BACKSLASH_ESCAPES);
}

#endif
