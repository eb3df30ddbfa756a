#include "source/postgres_query.h"

/* The server keeps a plan even when a new table or function hides the one that it uses. */
#define LONGEST_PLAN SECOND

enum { MOST_TRIES = 3 }; /* of a load that meets one migration after another */

static covey_status describe_query(struct postgres_session *session, const struct job *job,
                                   covey_error *error) {
    session->described_at = clock_now();
    return statements_describe(&session->statements, job, &session->link, error);
}

covey_status postgres_session_open(struct postgres_session *session, const struct job *job,
                                   const struct postgres_target *target, covey_error *error) {
    covey_status status = link_open(&session->link, job, target, error);
    if (status == COVEY_OK && job->settings->notify)
        status = server_ask(job, session->link.session, &session->server, error);
    return status == COVEY_OK ? describe_query(session, job, error) : status;
}

void postgres_session_close(struct postgres_session *session) {
    statements_free(&session->statements);
    PQfinish(session->link.session);
}

/* batch_query is compared with a fresh description of query. */
static covey_status describe(struct query *query, struct postgres_session *session,
                             covey_error *error) {
    const struct job *job = query->job;
    struct statements *statements = &session->statements;
    bool is_old = !session->link.is_pooled && clock_now() - session->described_at > LONGEST_PLAN;
    if (!is_old && (job->count > 1 ? statements->many : statements->one))
        return COVEY_OK;
    covey_status status = describe_query(session, job, error);
    if (status != COVEY_OK || job->count == 1)
        return status;
    status = statements_describe_batch(statements, job, &session->link, error);
    query->is_batch_query_broken = status == COVEY_SOURCE_ERROR;
    return status;
}

/* A failure that the descriptions do not explain. A function may raise any code for one key. */
static void place_blame(struct query *query, struct postgres_session *session,
                        const struct transaction *transaction, bool *is_outdated) {
    bool has_lost_name = transaction_state_is(transaction, "26000");
    bool has_other_columns = query->job->count == 1 && transaction_state_is(transaction, "0A000");
    session->link.is_pooled |= has_lost_name;
    *is_outdated = has_lost_name || has_other_columns;
    query->may_be_one_keys_fault = !transaction_blames_server(transaction);
    if (query->job->count > 1 && transaction_state_is(transaction, "42"))
        statements_free(&session->statements); /* batch_query may no longer prepare */
}

/* `*is_outdated` says that the schema may have changed under the session's descriptions. */
static covey_status run_once(struct query *query, struct postgres_session *session,
                             const struct spelling *spelling, bool *is_outdated,
                             covey_error *error) {
    const struct job *job = query->job;
    struct bound_keys keys;
    covey_status status = statements_bind(&session->statements, job, &keys, error);
    if (status != COVEY_OK) {
        bound_keys_free(&keys);
        query->may_be_one_keys_fault = true;
        *is_outdated = status == COVEY_SOURCE_ERROR && job->count == 1; /* it may be bytea now */
        return status;
    }
    /* A session of its own with a primary stays with that one. */
    bool asks_server = spelling && (session->link.is_pooled || session->server.is_standby);
    struct transaction transaction;
    transaction_begin(&transaction, job, &session->link);
    if (asks_server)
        transaction_add(&transaction, server_query(&session->server), NULL);
    statements_add(&session->statements, &transaction, &keys);
    transaction_send(&transaction);
    bound_keys_free(&keys);
    PGresult *server = asks_server ? transaction_first_row(&transaction) : NULL;
    if (server)
        server_read(&session->server, server);
    enum outcome outcome =
        statements_read(&session->statements, spelling, &transaction, &query->rows);
    if (outcome != OUTCOME_STRAY && rows_are_mostly_waste(&query->rows))
        return COVEY_OK;
    if (!rows_are_mostly_waste(&query->rows))
        status = transaction_end(&transaction, error);
    if (status == COVEY_SOURCE_ERROR)
        place_blame(query, session, &transaction, is_outdated);
    *is_outdated |= outcome == OUTCOME_OUTDATED;
    if (status != COVEY_OK || outcome == OUTCOME_READ)
        return status;
    query->may_be_one_keys_fault = outcome == OUTCOME_IN_DOUBT;
    query->is_batch_query_broken = outcome == OUTCOME_STRAY;
    return FAIL(error, COVEY_SOURCE_ERROR, "%s",
                *is_outdated ? "the schema keeps changing"
                             : "batch_query gave a row whose first column is none of the keys");
}

covey_status postgres_query(struct query *query, struct postgres_session *session,
                            const struct spelling *spelling, covey_error *error) {
    for (int tries = 1;; tries++) {
        bool is_outdated = false;
        query->may_be_one_keys_fault = false;
        covey_status status = describe(query, session, error);
        if (status == COVEY_OK)
            status = run_once(query, session, spelling, &is_outdated, error);
        if (status != COVEY_SOURCE_ERROR || !is_outdated || tries == MOST_TRIES)
            return status;
        statements_free(&session->statements);
        rows_clear(&query->rows);
    }
}
