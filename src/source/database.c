#include "source/database.h"

#include <stdlib.h>

/* A role's or a database's settings reach only new sessions, and so does a change of the host that
 * a URL leads to. */
#define LONGEST_SESSION (60 * SECOND)
#define PAUSE_OF_BROKEN_BATCH SECOND

struct connection {
    const struct database *database;
    struct connection_limit *limit;
    void *session;
    micros opened_at;
    bool may_be_running; /* the session's last query */
    micros no_batch_until;
};

static void close_session(struct connection *connection) {
    if (connection->session)
        limit_closed(connection->limit);
    connection->database->close(connection->session);
    connection->session = NULL;
    connection->may_be_running = false;
}

static void end_running_query(const struct job *job, struct connection *connection) {
    if (!connection->may_be_running)
        return;
    if (connection->database->cancel)
        connection->database->cancel(job, connection->session);
    close_session(connection);
}

/* After a failure, the job may have been put back. */
static covey_status dial(const struct job *job, struct connection *connection, covey_error *error) {
    covey_status status = backoff_admit(job->backoff, error);
    if (status != COVEY_OK)
        return status;
    void *session = NULL;
    status = error->status = connection->database->open(job, &session, error);
    if (status == COVEY_OK) {
        connection->session = session;
        connection->opened_at = clock_now();
        limit_opened(job->limit);
        backoff_report(job->backoff, NULL);
        return COVEY_OK;
    }
    connection->database->close(session);
    if (job_is_stopping(job))
        return status;
    bool is_lack =
        status == COVEY_UNAVAILABLE || status == COVEY_OVERLOADED || status == COVEY_TIMEOUT;
    if (!is_lack || !limit_refused(job->limit, error, clock_now()))
        backoff_report(job->backoff, error);
    else if (status != COVEY_TIMEOUT)
        job_put_back(job);
    return error->status = status == COVEY_TIMEOUT ? status : COVEY_SOURCE_ERROR;
}

static covey_status run_query(const struct job *job, struct connection *connection,
                              bool *should_split, covey_error *error) {
    struct query query = {.job = job};
    if (!rows_begin(&query.rows, job))
        return FAIL_MEMORY(error);
    covey_status status = connection->database->query(&query, &connection->session, error);
    bool has_unread_rows = rows_are_mostly_waste(&query.rows);
    bool may_lack_rows = status == COVEY_OK && job->count > 1 && has_unread_rows;
    rows_end(&query.rows);
    *should_split = may_lack_rows || query.may_be_one_keys_fault || query.is_batch_query_broken;
    connection->may_be_running = status == COVEY_TIMEOUT || has_unread_rows;
    if (status == COVEY_UNAVAILABLE)
        close_session(connection);
    if (query.is_batch_query_broken) {
        job_warn(job, WARNING_BATCH, "keys are loaded one by one", error->message);
        connection->no_batch_until = clock_now() + PAUSE_OF_BROKEN_BATCH;
    }
    return may_lack_rows ? FAIL(error, COVEY_SOURCE_ERROR, "too many rows")
                         : (error->status = status);
}

/* The server may have closed an idle session, so try twice. Nothing is written, so the query can be
 * repeated. */
static covey_status attempt(const struct job *job, struct connection *connection,
                            bool *should_split, covey_error *error) {
    if (connection->may_be_running && job_is_over(job)) /* in an earlier part of the batch */
        return FAIL(error, COVEY_TIMEOUT, "the query was still running");
    end_running_query(job, connection);
    if (clock_now() - connection->opened_at > LONGEST_SESSION)
        close_session(connection);
    covey_status status = COVEY_UNAVAILABLE;
    for (int tries = 0; tries < 2 && status == COVEY_UNAVAILABLE; tries++) {
        *should_split = false;
        if (!connection->session && (status = dial(job, connection, error)) != COVEY_OK)
            return status;
        status = run_query(job, connection, should_split, error);
    }
    return status;
}

/* If one key may have caused a batch to fail, halve the batch until that key is alone. */
static void load_together(const struct job *job, struct connection *connection) {
    bool should_split = job->count > 1 && clock_now() < connection->no_batch_until;
    covey_error error;
    if (*job->is_put_back ||
        (!should_split && attempt(job, connection, &should_split, &error) == COVEY_OK))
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

void database_load(const struct database *database, const struct job *job, void **slot) {
    struct connection *connection = *slot;
    if (!connection && (connection = *slot = malloc(sizeof *connection)))
        *connection = (struct connection){.database = database, .limit = job->limit};
    if (connection)
        load_together(job, connection);
    else
        job_fail(job, COVEY_OVERLOADED, "out of memory");
}

void database_after_load(const struct job *job, void *context) {
    end_running_query(job, context);
}

void database_disconnect(void *context) {
    close_session(context);
    free(context);
}
