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
    /* Of a standby, and of a primary after server_ask_position; otherwise 0: */
    uint64_t position; /* in the write-ahead log */
    char system[24];   /* the same in all copies of one cluster */
    uint64_t timeline; /* each promotion begins a new one */
};

#define SERVER_IS_ELSEWHERE                                                                        \
    "loads go to another database than the one that is listened to, or to a server that is not "   \
    "known to follow it"

/* All calls take a server that is zeroed, or has been read before. */

/* The query that describes a server again, if it is like this one. */
const char *server_query(const struct server *server);
/* Takes that query's result, or NULL, and clears it. */
void server_read(struct server *server, PGresult *row);

covey_status server_ask(const struct job *job, PGconn *session, struct server *server,
                        covey_error *error);
/* Asks a primary. A standby that has reached the position has all that it has committed by now. */
covey_status server_ask_position(const struct job *job, PGconn *session, struct server *primary,
                                 covey_error *error);

/* Whether `server` is that primary, or a standby with a copy of its cluster. */
bool server_has_data_of(const struct server *server, const struct server *primary);
/* Whether it is also known to get the primary's changes. A standby that still follows the primary
 * from before a promotion may be further on in the log, and has none of them. */
bool server_follows(const struct server *server, const struct server *primary);

/* Has the primary send its log up to that position soon. */
covey_status server_push_position(const struct job *job, PGconn *session, uint64_t position,
                                  covey_error *error);

#endif
