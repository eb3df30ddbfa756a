/* MySQL and MariaDB: each thread has a session with the query prepared. */
#include "source/database.h"
#include "source/mysql_row.h"

#include <mysqld_error.h>
#include <stdlib.h>
#include <unistd.h>

struct connection {
    MYSQL *session;
    MYSQL_STMT *statement;
};

/* Close the session first, or closing the statement would talk to the server. */
static void close_session(void *context) {
    struct connection *connection = context;
    if (!connection)
        return;
    my_close(connection->session);
    if (connection->statement)
        mysql_stmt_close(connection->statement);
    free(connection);
}

static covey_status explain(const struct job *job, MYSQL_STMT *statement, covey_error *error) {
    return my_explain(job, mysql_stmt_errno(statement), mysql_stmt_error(statement), error);
}

static covey_status open_and_prepare(const struct job *job, void **opened, covey_error *error) {
    struct connection *connection = *opened = calloc(1, sizeof *connection);
    if (!connection)
        return FAIL(error, COVEY_UNAVAILABLE, "out of memory");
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

static covey_status run_query(struct query *query, void **slot, covey_error *error) {
    const struct job *job = query->job;
    struct connection *connection = *slot;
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
    my_give_rows(statement, &query->rows);
    my_bool ignored;
    MY_CALL(job, session, mysql_stmt_free_result, &ignored, statement);
    return mysql_warning_count(session) ? check_warnings(job, session, error) : COVEY_OK;
}

static void load(const struct job *job, void **slot) {
    static const struct database mysql = {open_and_prepare, run_query, NULL, close_session};
    database_load(&mysql, job, slot);
}

static covey_status check(const struct source_check *check, covey_error *error) {
    const struct job *job = &check->job;
    if (job->settings->ca_file && access(job->settings->ca_file, R_OK) != 0)
        return FAIL(error, COVEY_BAD_REQUEST, "cannot read ca_file: %m");
    void *connection;
    covey_status status = open_and_prepare(job, &connection, error);
    close_session(connection);
    return status == COVEY_SOURCE_ERROR ? COVEY_BAD_REQUEST : status;
}

const struct source_kind mysql_kind = {
    .name = "mysql",
    .check = check,
    .load = load,
    .after_load = database_after_load,
    .disconnect = database_disconnect,
    .has_scarce_connections = true,
};
