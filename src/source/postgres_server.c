#include "source/postgres_server.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum { WAL_PAGE = 8192, LONGEST_PAGE_HEADER = 40 };

#define SERVER_COLUMNS                                                                             \
    "SELECT pg_catalog.current_database(), "                                                       \
    "extract(epoch FROM pg_catalog.pg_postmaster_start_time())::numeric(20, 6), "                  \
    "pg_catalog.pg_is_in_recovery()"
#define SYSTEM_COLUMN "(pg_catalog.pg_control_system()).system_identifier"

/* The control file has a new timeline only by the next checkpoint. The receiver has it at once, but
 * tells only a role with pg_read_all_stats. */
static const char standby_query[] =
    SERVER_COLUMNS ", pg_catalog.pg_last_wal_replay_lsn() - '0/0', " SYSTEM_COLUMN ", "
                   "to_hex(greatest((pg_catalog.pg_control_checkpoint()).timeline_id, "
                   "(pg_catalog.pg_control_recovery()).min_recovery_end_timeline, "
                   "(pg_catalog.pg_stat_get_wal_receiver()).received_tli))";

/* Its position is where the next record will go, because with synchronous_commit off, a commit is
 * announced before it is flushed. */
static const char primary_query[] =
    SERVER_COLUMNS ", pg_catalog.pg_current_wal_insert_lsn() - '0/0', " SYSTEM_COLUMN ", "
                   "left(pg_catalog.pg_walfile_name(pg_catalog.pg_current_wal_lsn()), 8)";

const char *server_query(const struct server *server) {
    return server->is_standby ? standby_query : SERVER_COLUMNS;
}

static const char *column(const PGresult *row, int index) {
    return PQntuples(row) > 0 && index < PQnfields(row) ? PQgetvalue(row, 0, index) : "";
}

void server_read(struct server *server, PGresult *row) {
    snprintf(server->database, sizeof server->database, "%s", column(row, 0));
    snprintf(server->started, sizeof server->started, "%s", column(row, 1));
    server->is_standby = column(row, 2)[0] == 't';
    server->position = strtoull(column(row, 3), NULL, 10);
    snprintf(server->system, sizeof server->system, "%s", column(row, 4));
    server->timeline = strtoull(column(row, 5), NULL, 16);
    PQclear(row);
}

static covey_status ask(const struct job *job, PGconn *session, const char *query,
                        struct server *server, covey_error *error) {
    PGresult *row = NULL;
    covey_status status = postgres_run(job, session, query, &row, error);
    if (status == COVEY_OK)
        server_read(server, row);
    return status;
}

covey_status server_ask(const struct job *job, PGconn *session, struct server *server,
                        covey_error *error) {
    covey_status status = ask(job, session, server_query(server), server, error);
    return status == COVEY_OK && server->is_standby && !server->timeline
               ? ask(job, session, standby_query, server, error)
               : status;
}

/* The next record may go past a page's header, where a standby never stops. */
covey_status server_ask_position(const struct job *job, PGconn *session, struct server *primary,
                                 covey_error *error) {
    covey_status status = ask(job, session, primary_query, primary, error);
    if (primary->position % WAL_PAGE <= LONGEST_PAGE_HEADER)
        primary->position -= primary->position % WAL_PAGE;
    return status;
}

bool server_has_data_of(const struct server *server, const struct server *primary) {
    return strcmp(server->database, primary->database) == 0 &&
           (server->is_standby ? strcmp(server->system, primary->system)
                               : strcmp(server->started, primary->started)) == 0;
}

bool server_follows(const struct server *server, const struct server *primary) {
    return server_has_data_of(server, primary) &&
           (!server->is_standby || server->timeline == primary->timeline);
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
