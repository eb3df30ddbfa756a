/* PostgreSQL: each thread has a session with the source's statements prepared. */
#include "source/postgres_listener.h"
#include "source/postgres_statements.h"
#include "source/row.h"

#include <stdlib.h>

/* The longest TTL while the listener is disconnected. It bounds staleness and still takes load off
 * the server. */
#define TTL_WHILE_DISCONNECTED SECOND

enum {
    LONGEST_CHANNEL = 63,
    MOST_EXTRA_ROWS = 1000, /* past this, reconnecting is cheaper than reading them all */
};

struct connection {
    PGconn *session;
    struct statements statements;
    bool has_unread_rows; /* the session is in the middle of a result */
};

static void close_session(struct connection *connection) {
    statements_free(&connection->statements);
    PQfinish(connection->session);
    *connection = (struct connection){0};
}

static covey_status dial(const struct job *job, struct connection *connection, covey_error *error) {
    close_session(connection);
    covey_status status = backoff_admit(job->backoff, error);
    if (status != COVEY_OK)
        return status;
    status = postgres_connect(job, &connection->session, error);
    if (status == COVEY_OK)
        status = statements_prepare(&connection->statements, job, connection->session, error);
    error->status = status;
    if (!job_is_stopping(job))
        backoff_report(job->backoff, status == COVEY_OK ? NULL : error);
    if (status != COVEY_OK)
        close_session(connection);
    return status;
}

/* Data exceptions, a domain's check, a subquery with two rows, and PL/pgSQL's RAISE. */
static bool may_be_one_keys_fault(const PGresult *result) {
    return postgres_state_is(result, "22") || postgres_state_is(result, "23") ||
           postgres_state_is(result, "21") || postgres_state_is(result, "P0");
}

/* Runs one statement for the job's loads. A second row for a key gives COVEY_OK. */
static covey_status query(const struct job *job, struct connection *connection, bool *should_split,
                          covey_error *error) {
    PGconn *session = connection->session;
    bool *seen = calloc(job->count + 1, sizeof *seen);
    covey_status status =
        seen ? statements_send(&connection->statements, session, job->loads, job->count, error)
             : FAIL_MEMORY(error);
    covey_status refusal = COVEY_OK;
    size_t extra_rows = 0;
    for (PGresult *result; status == COVEY_OK && extra_rows < MOST_EXTRA_ROWS &&
                           !(status = postgres_next(job, session, &result, error)) && result;) {
        if (PQresultStatus(result) == PGRES_SINGLE_TUPLE) {
            size_t index = statements_index(result, job->count);
            if (seen[index])
                row_fail_second(job->loads[index]);
            else
                statements_give(&connection->statements, result, job->loads[index]);
            extra_rows += seen[index];
            seen[index] = true;
        } else if (PQresultStatus(result) != PGRES_TUPLES_OK && refusal == COVEY_OK) {
            refusal = postgres_explain(session, result, error);
            *should_split = may_be_one_keys_fault(result);
        }
        PQclear(result);
    }
    free(seen);
    connection->has_unread_rows = extra_rows == MOST_EXTRA_ROWS;
    if (!connection->has_unread_rows || job->count == 1)
        return status == COVEY_OK ? refusal : status;
    *should_split = true;
    return FAIL(error, COVEY_SOURCE_ERROR, "too many rows");
}

/* The server may have closed an idle session, so try twice. Nothing is written, so the query can be
 * repeated. */
static covey_status attempt(const struct job *job, struct connection *connection,
                            bool *should_split, covey_error *error) {
    covey_status status = COVEY_UNAVAILABLE;
    for (int tries = 0; tries < 2 && status == COVEY_UNAVAILABLE; tries++) {
        if (!connection->session && (status = dial(job, connection, error)) != COVEY_OK)
            return status;
        for (size_t i = 0; i < job->count; i++) {
            load_clear(job->loads[i]);
            *should_split |= !statements_can_send(&connection->statements, job->loads[i]->key);
        }
        if (*should_split)
            return FAIL(error, COVEY_SOURCE_ERROR,
                        "only a bytea parameter can take a key with NUL");
        status = query(job, connection, should_split, error);
        if (connection->has_unread_rows || status == COVEY_UNAVAILABLE || status == COVEY_TIMEOUT)
            close_session(connection);
    }
    return status;
}

/* If one key may have caused a batch to fail, halve the batch until that key is alone. */
static void load_together(const struct job *job, struct connection *connection) {
    bool should_split = false;
    covey_error error;
    if (attempt(job, connection, &should_split, &error) == COVEY_OK)
        return;
    if (!should_split || job->count == 1) {
        job_fail_with(job, &error);
        return;
    }
    struct job half = *job;
    half.count = job->count / 2;
    load_together(&half, connection);
    half.loads += half.count;
    half.count = job->count - half.count;
    load_together(&half, connection);
}

static void load(const struct job *job, void **slot) {
    if (!*slot)
        *slot = calloc(1, sizeof(struct connection));
    if (!*slot) {
        job_fail(job, COVEY_OVERLOADED, "out of memory");
        return;
    }
    load_together(job, *slot);
    for (size_t i = 0; i < job->count && listener_misses_changes(job->shared); i++)
        job->loads[i]->longest_ttl = TTL_WHILE_DISCONNECTED;
}

static void disconnect(void *connection) {
    close_session(connection);
    free(connection);
}

static covey_status check(const struct job *job, covey_error *error) {
    const struct source_settings *settings = job->settings;
    if (settings->batch && !settings->batch_query)
        return FAIL(error, COVEY_BAD_REQUEST, "batch needs a batch_query");
    if (settings->notify && strlen(settings->notify) > LONGEST_CHANNEL)
        return FAIL(error, COVEY_BAD_REQUEST, "notify has at most %d bytes", LONGEST_CHANNEL);
    struct connection connection = {0};
    covey_status status = postgres_check_url(settings->url, error);
    if (status == COVEY_OK)
        status = postgres_connect(job, &connection.session, error);
    if (status == COVEY_OK)
        status = statements_prepare(&connection.statements, job, connection.session, error);
    if (status == COVEY_OK && settings->notify)
        status = listener_subscribe(job, connection.session, error);
    close_session(&connection);
    return status == COVEY_SOURCE_ERROR ? COVEY_BAD_REQUEST : status;
}

const struct source_kind postgres_kind = {
    .name = "postgres",
    .check = check,
    .share = listener_start,
    .unshare = listener_stop,
    .await_listening = listener_await,
    .load = load,
    .disconnect = disconnect,
};
