#include "source/postgres_server.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum { WAL_PAGE = 8192, LONGEST_PAGE_HEADER = 40 };

void server_read(struct server *server, PGresult *row) {
    *server = (struct server){0};
    if (PQntuples(row) > 0 && PQnfields(row) == 3) {
        snprintf(server->database, sizeof server->database, "%s", PQgetvalue(row, 0, 0));
        snprintf(server->started, sizeof server->started, "%s", PQgetvalue(row, 0, 1));
        server->is_standby = !PQgetisnull(row, 0, 2);
        server->replayed = strtoull(PQgetvalue(row, 0, 2), NULL, 10);
    }
    PQclear(row);
}

covey_status server_ask(const struct job *job, PGconn *session, struct server *server,
                        covey_error *error) {
    PGresult *row = NULL;
    covey_status status = postgres_run(job, session, SERVER_QUERY, &row, error);
    server_read(server, row);
    return status;
}

bool server_follows(const struct server *server, const struct server *primary) {
    return strcmp(server->database, primary->database) == 0 &&
           (server->is_standby || strcmp(server->started, primary->started) == 0);
}

/* It is where the next record will go, because with synchronous_commit off, a commit is announced
 * before it is flushed. That place is past a page's header, where a standby never stops. */
covey_status server_ask_position(const struct job *job, PGconn *session, uint64_t *position,
                                 covey_error *error) {
    covey_status status = postgres_ask_number(
        job, session, "SELECT pg_catalog.pg_current_wal_insert_lsn() - '0/0'", position, error);
    if (*position % WAL_PAGE <= LONGEST_PAGE_HEADER)
        *position -= *position % WAL_PAGE;
    return status;
}

/* A quiet server holds back the records of an open transaction until something commits. Taking a
 * transaction id makes this statement commit. */
covey_status server_push_position(const struct job *job, PGconn *session, uint64_t position,
                                  covey_error *error) {
    char command[128];
    snprintf(command, sizeof command,
             "SELECT pg_catalog.txid_current() "
             "WHERE pg_catalog.pg_current_wal_flush_lsn() - '0/0' < %" PRIu64,
             position);
    return postgres_run(job, session, command, NULL, error);
}
