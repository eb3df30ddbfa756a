/* A session's prepared statements: the source's `query` and its `batch_query`. The calls give the
 * statuses of postgres_session.h.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_STATEMENTS_H
#define COVEY_SOURCE_POSTGRES_STATEMENTS_H

#include "source/postgres_session.h"

struct statements {
    PGresult *description; /* of `query`; a batch's rows end in the same columns */
};

/* Whether it fails or not, statements_free cleans up. */
covey_status statements_prepare(struct statements *statements, const struct job *job,
                                PGconn *session, covey_error *error);

void statements_free(struct statements *statements);

/* False for a key that libpq would cut short at a NUL. */
bool statements_can_send(const struct statements *statements, covey_bytes key);

/* Sends the query for one load, or the batch for several. Its rows come one at a time. */
covey_status statements_send(const struct statements *statements, PGconn *session,
                             covey_load **loads, size_t count, covey_error *error);

/* Which of the `count` loads a row is for. */
size_t statements_index(const PGresult *row, size_t count);

/* Answers the load with the row. */
void statements_give(const struct statements *statements, const PGresult *values, covey_load *load);

#endif
