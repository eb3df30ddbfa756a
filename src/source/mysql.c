/* MySQL and MariaDB: each thread has a session with the query prepared. */
#include "source/mysql_row.h"

#include <mysqld_error.h>
#include <stdlib.h>
#include <unistd.h>

struct connection {
    MYSQL *session;
    MYSQL_STMT *statement;
};

/* Close the session first, or closing the statement would talk to the server. */
static void close_session(struct connection *connection) {
    my_close(connection->session);
    if (connection->statement)
        mysql_stmt_close(connection->statement);
    *connection = (struct connection){0};
}

static covey_status explain(const struct job *job, MYSQL_STMT *statement, covey_error *error) {
    return my_explain(job, mysql_stmt_errno(statement), mysql_stmt_error(statement), error);
}

static covey_status open_and_prepare(const struct job *job, struct connection *connection,
                                     covey_error *error) {
    covey_status status = my_connect(job, &connection->session, error);
    if (status != COVEY_OK)
        return status;
    MYSQL_STMT *statement = connection->statement = mysql_stmt_init(connection->session);
    if (!statement)
        return FAIL_MEMORY(error);
    const char *query = job->settings->query;
    int failed;
    MY_CALL(job, connection->session, mysql_stmt_prepare, &failed, statement, query, strlen(query));
    if (failed && (status = explain(job, statement, error)) == COVEY_SOURCE_ERROR)
        return FAIL(error, status, "the query does not prepare: %s", error->message);
    if (failed)
        return status;
    if (mysql_stmt_param_count(statement) != 1)
        return FAIL(error, COVEY_SOURCE_ERROR,
                    "the query must have exactly one parameter, ?, and has %lu",
                    mysql_stmt_param_count(statement));
    return my_check_columns(statement, error) == COVEY_OK ? COVEY_OK : COVEY_SOURCE_ERROR;
}

static covey_status dial(const struct job *job, struct connection *connection, covey_error *error) {
    covey_status status = backoff_admit(job->backoff, error);
    if (status != COVEY_OK)
        return status;
    status = open_and_prepare(job, connection, error);
    error->status = status;
    if (!job_is_stopping(job))
        backoff_report(job->backoff, status == COVEY_OK ? NULL : error);
    if (status != COVEY_OK)
        close_session(connection);
    return status;
}

/* Compared with a number, "7up" is 7 and "abc" is 0, and the server only warns. Those keys would be
 * given another's row. */
static covey_status check_warnings(const struct job *job, MYSQL *session, covey_error *error) {
    MYSQL_RES *warnings = NULL;
    covey_status status = my_run(job, session, "SHOW WARNINGS LIMIT 64", error);
    if (status != COVEY_OK)
        return status;
    MY_CALL(job, session, mysql_store_result, &warnings, session);
    if (!warnings)
        return my_explain(job, mysql_errno(session), mysql_error(session), error);
    for (MYSQL_ROW row; mysql_num_fields(warnings) >= 3 && (row = mysql_fetch_row(warnings));) {
        if (row[1] && row[2] && strtol(row[1], NULL, 10) == ER_TRUNCATED_WRONG_VALUE)
            status = FAIL(error, COVEY_SOURCE_ERROR, "%s", row[2]);
    }
    mysql_free_result(warnings);
    return status;
}

static covey_status query(const struct job *job, struct connection *connection,
                          covey_error *error) {
    MYSQL *session = connection->session;
    MYSQL_STMT *statement = connection->statement;
    covey_load *load = job->loads[0];
    MYSQL_BIND key = {.buffer_type =
                          bytes_are_utf8(load->key) ? MYSQL_TYPE_STRING : MYSQL_TYPE_BLOB,
                      .buffer = (void *)load->key.data,
                      .buffer_length = load->key.size};
    int failed = mysql_stmt_bind_param(statement, &key) != 0;
    if (!failed) {
        MY_CALL(job, session, mysql_stmt_execute, &failed, statement);
    }
    if (!failed) {
        MY_CALL(job, session, mysql_stmt_store_result, &failed, statement);
    }
    if (failed)
        return explain(job, statement, error);
    my_give_rows(statement, load);
    my_bool ignored;
    MY_CALL(job, session, mysql_stmt_free_result, &ignored, statement);
    return mysql_warning_count(session) ? check_warnings(job, session, error) : COVEY_OK;
}

/* The server may have closed an idle session, so try twice. Nothing is written, so the query can be
 * repeated. */
static covey_status attempt(const struct job *job, struct connection *connection,
                            covey_error *error) {
    covey_status status = COVEY_UNAVAILABLE;
    for (int tries = 0; tries < 2 && status == COVEY_UNAVAILABLE; tries++) {
        if (!connection->session && (status = dial(job, connection, error)) != COVEY_OK)
            return status;
        load_clear(job->loads[0]);
        status = query(job, connection, error);
        if (status == COVEY_UNAVAILABLE || status == COVEY_TIMEOUT)
            close_session(connection);
    }
    return status;
}

static void load(const struct job *job, void **slot) {
    covey_error error;
    if (!*slot)
        *slot = calloc(1, sizeof(struct connection));
    if ((*slot ? attempt(job, *slot, &error) : FAIL_MEMORY(&error)) != COVEY_OK)
        job_fail_with(job, &error);
}

static void disconnect(void *connection) {
    close_session(connection);
    free(connection);
}

static covey_status check(const struct job *job, covey_error *error) {
    if (job->settings->ca_file && access(job->settings->ca_file, R_OK) != 0)
        return FAIL(error, COVEY_BAD_REQUEST, "cannot read ca_file: %m");
    struct connection connection = {0};
    covey_status status = open_and_prepare(job, &connection, error);
    close_session(&connection);
    return status == COVEY_SOURCE_ERROR ? COVEY_BAD_REQUEST : status;
}

const struct source_kind mysql_kind = {
    .name = "mysql",
    .check = check,
    .load = load,
    .disconnect = disconnect,
};
