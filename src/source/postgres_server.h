/* Which server a session is with, and how far that one has got, so that a load can be compared with
 * the notifications that came before it.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_SERVER_H
#define COVEY_SOURCE_POSTGRES_SERVER_H

#include "source/postgres_session.h"

struct server {
    char database[64];
    char started[32]; /* when its main process did, which tells one server from another */
    bool is_standby;
    uint64_t replayed; /* a standby's position in the write-ahead log */
};

#define SERVER_QUERY                                                                               \
    "SELECT pg_catalog.current_database(), "                                                       \
    "extract(epoch FROM pg_catalog.pg_postmaster_start_time())::numeric(20, 6), "                  \
    "CASE WHEN pg_catalog.pg_is_in_recovery() THEN pg_catalog.pg_last_wal_replay_lsn() - '0/0' END"

/* Takes the result of SERVER_QUERY, or NULL, and clears it. */
void server_read(struct server *server, PGresult *row);
covey_status server_ask(const struct job *job, PGconn *session, struct server *server,
                        covey_error *error);

/* Whether `server` is that primary, or can be a standby of it. */
bool server_follows(const struct server *server, const struct server *primary);

/* A position that a standby has reached once it has all that the primary has committed by now. */
covey_status server_ask_position(const struct job *job, PGconn *session, uint64_t *position,
                                 covey_error *error);

/* Has the primary send its log up to that position soon. */
covey_status server_push_position(const struct job *job, PGconn *session, uint64_t position,
                                  covey_error *error);

#endif
