/* A runner's session, and running the source's query on it through migrations.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_QUERY_H
#define COVEY_SOURCE_POSTGRES_QUERY_H

#include "source/database.h"
#include "source/postgres_server.h"
#include "source/postgres_statements.h"

/* Start with a zeroed one. */
struct postgres_session {
    struct postgres_link link;
    struct statements statements;
    micros described_at;
    struct server server; /* with `notify`: the last that answered */
};

/* In any case, postgres_session_close follows. */
covey_status postgres_session_open(struct postgres_session *session, const struct job *job,
                                   const struct postgres_target *target, covey_error *error);
void postgres_session_close(struct postgres_session *session);

/* As a database's `query`. `spelling` is NULL without `notify`. */
covey_status postgres_query(struct query *query, struct postgres_session *session,
                            const struct spelling *spelling, covey_error *error);

#endif
