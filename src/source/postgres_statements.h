/* A source's `query` and `batch_query`, as the server has last described them. A migration may
 * change that at any time, so each run has them described again, and counts only if they match.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_STATEMENTS_H
#define COVEY_SOURCE_POSTGRES_STATEMENTS_H

#include "source/postgres_spelling.h"
#include "source/row.h"

/* Start with a zeroed one. */
struct statements {
    PGresult *one;        /* the description of `query` */
    PGresult *many;       /* of `batch_query`; NULL unless it fits `query` */
    struct buffer joined; /* `batch_query`, with each row matched to its key */
};

/* Both give COVEY_SOURCE_ERROR for a statement that does not prepare or fit. The first forgets the
 * batch; the second must follow it for a batch to be run. */
covey_status statements_describe(struct statements *statements, const struct job *job,
                                 struct postgres_link *link, covey_error *error);
covey_status statements_describe_batch(struct statements *statements, const struct job *job,
                                       struct postgres_link *link, covey_error *error);

void statements_free(struct statements *statements);

/* The job's keys as parameters: the parts of one key, or for a batch an array for each part. */
struct bound_keys {
    struct statement_parameters parameters;
    struct buffer texts[MOST_KEY_PARTS];
};

/* A failure is one key's fault. In any case, bound_keys_free follows. */
covey_status statements_bind(const struct statements *statements, const struct job *job,
                             struct bound_keys *keys, covey_error *error);
void bound_keys_free(struct bound_keys *keys);

/* Adds what loads the transaction's job. */
void statements_add(const struct statements *statements, struct transaction *transaction,
                    const struct bound_keys *keys);

enum outcome {
    OUTCOME_READ,
    OUTCOME_OUTDATED, /* the descriptions have changed, and no rows were read */
    OUTCOME_IN_DOUBT, /* a key of the batch may have got other rows than it would alone */
    OUTCOME_STRAY,    /* batch_query gave a row that belongs to none of the keys */
};

/* Reads the results of that. `spelling` is NULL without `notify`. */
enum outcome statements_read(const struct statements *statements, const struct spelling *spelling,
                             struct transaction *transaction, struct rows *rows);

#endif
