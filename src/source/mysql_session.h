/* One connection to MySQL or MariaDB, for one thread, with the statuses of postgres_session.h.
 * Names here start with my_, as mysql_ and mariadb_ are the connector's.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_MYSQL_SESSION_H
#define COVEY_SOURCE_MYSQL_SESSION_H

#include "source/kind.h"

#include <mysql.h>

/* The session is read-only, and the server ends a statement that passes the source's timeout. A
 * malformed URL gives COVEY_BAD_REQUEST. The caller passes `*session` to my_close in any case. */
covey_status my_connect(const struct job *job, MYSQL **session, covey_error *error);
void my_close(MYSQL *session); /* takes NULL, and does not wait */

/* Waits for what a call ending in _start or _cont asked for. Once the job is over it breaks the
 * connection, so that the call fails at its next step. */
int my_await(const struct job *job, MYSQL *session, int wanted);

/* Runs one of the connector's calls, such as mysql_stmt_execute, without blocking past the job. */
#define MY_CALL(job, session, call, result, handle, ...)                                           \
    for (int wanted = call##_start(result, handle, ##__VA_ARGS__); wanted;)                        \
    wanted = call##_cont(result, handle, my_await(job, session, wanted))

covey_status my_run(const struct job *job, MYSQL *session, const char *command, covey_error *error);

/* Turns the connector's error number and message into an error. */
covey_status my_explain(const struct job *job, unsigned number, const char *message,
                        covey_error *error);

#endif
