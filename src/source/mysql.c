/* MySQL and MariaDB: each thread has a session with the source's queries prepared. */
#include "source/database.h"
#include "source/mysql_batch.h"
#include "source/mysql_cancel.h"
#include "source/mysql_check.h"
#include "source/mysql_warnings.h"

#include <stdlib.h>

enum { MOST_TRIES = 3 }; /* of a load that meets one migration after another */

struct connection {
    struct my_session session;
    MYSQL_STMT *query; /* NULL until it is first needed, and after a migration */
    struct my_batch batch;
};

static void discard_statements(const struct job *job, struct connection *connection) {
    my_discard(job, &connection->session, &connection->query);
    my_batch_discard(job, &connection->session, &connection->batch);
}

static void close_connection(void *context) {
    struct connection *connection = context;
    if (!connection)
        return;
    my_close(&connection->session);
    discard_statements(NULL, connection);
    free(connection);
}

static covey_status open_connection(const struct job *job, void **opened, covey_error *error) {
    struct connection *connection = *opened = calloc(1, sizeof *connection);
    if (!connection)
        return FAIL(error, COVEY_UNAVAILABLE, "out of memory");
    covey_status status = my_connect(job, &connection->session, error);
    return status == COVEY_OK ? my_set_up(job, &connection->session, error) : status;
}

/* Runs `query` for the job's last load. */
static covey_status run_last(struct rows *rows, struct connection *connection, bool *is_outdated,
                             covey_error *error) {
    const struct job *job = rows->job;
    struct my_session *session = &connection->session;
    size_t index = job->count - 1;
    struct key_parts key;
    covey_status status = key_split(job->settings, job->loads[index]->key,
                                    mysql_stmt_param_count(connection->query), &key, error);
    if (status != COVEY_OK)
        return status;
    struct my_result result;
    my_result_begin(&result, job, session, connection->query, key.items);
    while (my_result_next(&result))
        my_result_give(&result, rows, index);
    status = my_result_end(&result, error);
    *is_outdated = result.is_outdated;
    return status == COVEY_OK
               ? my_judge_warnings(job, session, connection->query, &key, result.warnings, error)
               : status;
}

/* Gives COVEY_SOURCE_ERROR if the job's keys cannot go together. */
static covey_status prepare_batch(struct query *query, struct connection *connection,
                                  covey_error *error) {
    const struct job *job = query->job;
    size_t count = job->count - 1;
    if (count < 2 || count > MOST_BATCH_KEYS)
        return FAIL(error, COVEY_SOURCE_ERROR, "there is no statement for the batch");
    covey_status status = COVEY_SOURCE_ERROR;
    /* A migration may come between the statements that are compared. */
    for (int tries = 0; tries < 2 && status == COVEY_SOURCE_ERROR; tries++)
        status = my_batch_prepare(job, &connection->session, &connection->batch, count, error);
    query->is_batch_query_broken = status == COVEY_SOURCE_ERROR;
    return status == COVEY_OK && !my_batch_takes_keys(&connection->batch, job)
               ? FAIL(error, COVEY_SOURCE_ERROR, "a key has to go alone")
               : status;
}

/* One key of each batch goes by `query`, which shows if a migration has changed its columns. */
static covey_status run_once(struct query *query, struct connection *connection, bool *is_outdated,
                             covey_error *error) {
    const struct job *job = query->job;
    struct rows *rows = &query->rows;
    struct my_session *session = &connection->session;
    covey_status status =
        connection->query ? COVEY_OK : my_prepare_query(job, session, &connection->query, error);
    if (status == COVEY_OK && job->count > 1)
        status = prepare_batch(query, connection, error);
    if (status == COVEY_OK)
        status = run_last(rows, connection, is_outdated, error);
    if (status != COVEY_OK || job->count == 1)
        return status;
    return session->handle ? my_batch_run(rows, session, &connection->batch, connection->query,
                                          job->count - 1, error)
                           : FAIL(error, COVEY_SOURCE_ERROR, "a key has too many rows");
}

static covey_status run_query(struct query *query, void **slot, covey_error *error) {
    struct connection *connection = *slot;
    if (!connection->session.handle)
        return FAIL(error, COVEY_UNAVAILABLE, "the session was closed to end a query");
    for (int tries = 1;; tries++) {
        bool is_outdated = false;
        covey_status status = run_once(query, connection, &is_outdated, error);
        if (is_outdated)
            discard_statements(query->job, connection);
        if (!is_outdated || tries == MOST_TRIES) {
            query->may_be_one_keys_fault =
                status == COVEY_SOURCE_ERROR || status == COVEY_TOO_LARGE;
            return status;
        }
    }
}

static void cancel(const struct job *job, void *connection) {
    my_cancel(job, &((struct connection *)connection)->session, NEVER);
}

static void load(const struct job *job, void **slot) {
    static const struct database mysql = {open_connection, run_query, cancel, close_connection};
    database_load(&mysql, job, slot);
}

const struct source_kind mysql_kind = {
    .name = "mysql",
    .check = my_check,
    .load = load,
    .after_load = database_after_load,
    .disconnect = database_disconnect,
    .has_scarce_connections = true,
};
