/* A SQLite file, opened read-only by each thread. The statement is reset after every load, so no
 * read lock outlives one and the application's writers are not held up. */
#include "source/kind.h"

#include "base/thread.h"
#include "source/key_parts.h"
#include "source/row.h"
#include "wire/json.h"

#include <ctype.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

enum { STEPS_BETWEEN_CHECKS = 20000 }; /* of SQLite's virtual machine: well under a millisecond */
#define LONGEST_BUSY_PAUSE (20 * MILLISECOND)

struct connection {
    const struct job *job; /* the one that is running */
    struct stat file;
    sqlite3 *database;
    sqlite3_stmt *query;
    bool by_equality; /* the query has "= ?" */
    struct buffer number;
};

static int on_progress(void *context) {
    const struct connection *connection = context;
    return job_is_over(connection->job);
}

/* Returns whether to try for the lock again. */
static int on_busy(void *context, int tries) {
    const struct job *job = ((const struct connection *)context)->job;
    micros pause = LESSER((tries + 1) * MILLISECOND, LONGEST_BUSY_PAUSE);
    wakeup_wait(job->stop, LESSER(clock_now() + pause, job->deadline));
    return !job_is_over(job);
}

/* COVEY_TIMEOUT is for what the two handlers above have cut short. */
static covey_status explain(const struct connection *connection, const char *doing,
                            covey_error *error) {
    int code = sqlite3_errcode(connection->database);
    if (code == SQLITE_INTERRUPT)
        return FAIL(error, COVEY_TIMEOUT, "the query was still running");
    if (code == SQLITE_BUSY && job_is_over(connection->job))
        return FAIL(error, COVEY_TIMEOUT, "the database was still locked");
    return FAIL(error, COVEY_SOURCE_ERROR, "%s: %s", doing, sqlite3_errmsg(connection->database));
}

static const char *column_name(void *query, size_t column) {
    return sqlite3_column_name(query, (int)column);
}

static bool has_statement(sqlite3 *database, const char *text) {
    sqlite3_stmt *statement = NULL;
    bool found = sqlite3_prepare_v2(database, text, -1, &statement, NULL) != SQLITE_OK || statement;
    sqlite3_finalize(statement);
    return found;
}

/* SQLite does not say where a parameter stands, but it does print the query with one filled in. */
static covey_status find_equality(struct connection *connection, covey_error *error) {
    static const char marker[] = "'covey key'";
    sqlite3_bind_text(connection->query, 1, marker + 1, sizeof marker - 3, SQLITE_STATIC);
    char *text = sqlite3_expanded_sql(connection->query);
    if (!text)
        return FAIL_MEMORY(error);
    connection->by_equality = false;
    for (const char *at = strstr(text, marker); at; at = strstr(at + 1, marker)) {
        const char *before = at;
        while (before > text && isspace((unsigned char)before[-1]))
            before--;
        const char *after = at + strlen(marker);
        after += strspn(after, " \t\r\n");
        if (*after == '=' || (before - text > 2 && before[-1] == '=' && !strchr("<>!", before[-2])))
            connection->by_equality = true;
    }
    sqlite3_free(text);
    return COVEY_OK;
}

static covey_status prepare(struct connection *connection, covey_error *error) {
    const char *rest;
    if (sqlite3_prepare_v3(connection->database, connection->job->settings->query, -1,
                           SQLITE_PREPARE_PERSISTENT, &connection->query, &rest) != SQLITE_OK)
        return explain(connection, "the query does not prepare", error);
    sqlite3_stmt *query = connection->query;
    if (!query)
        return FAIL(error, COVEY_SOURCE_ERROR, "the query is empty");
    if (has_statement(connection->database, rest))
        return FAIL(error, COVEY_SOURCE_ERROR, "the query has several statements; it must be one");
    if (!sqlite3_stmt_readonly(query))
        return FAIL(error, COVEY_SOURCE_ERROR, "the query is not read-only");
    if (key_check_parameters(connection->job->settings, (size_t)sqlite3_bind_parameter_count(query),
                             "write ? once, or ?1 as often as needed", error))
        return COVEY_SOURCE_ERROR;
    if (row_check_columns((size_t)sqlite3_column_count(query), column_name, query, error))
        return COVEY_SOURCE_ERROR;
    return find_equality(connection, error);
}

static void close_database(struct connection *connection) {
    sqlite3_finalize(connection->query);
    sqlite3_close(connection->database);
    connection->query = NULL;
    connection->database = NULL;
}

/* Opens the file unless it is open, so also when another has been moved into its place. After a
 * failure, the caller closes the database. */
static covey_status open_database(struct connection *connection, covey_error *error) {
    const char *path = connection->job->settings->path;
    struct stat file;
    if (stat(path, &file) != 0)
        return FAIL(error, COVEY_SOURCE_ERROR, "cannot open %s: %m", path);
    if (!S_ISREG(file.st_mode))
        return FAIL(error, COVEY_SOURCE_ERROR, "cannot open %s: it is not a file", path);
    if (connection->query && file.st_ino == connection->file.st_ino &&
        file.st_dev == connection->file.st_dev)
        return COVEY_OK;
    close_database(connection);
    connection->file = file;
    if (sqlite3_open_v2(path, &connection->database, SQLITE_OPEN_READONLY | SQLITE_OPEN_NOMUTEX,
                        NULL) != SQLITE_OK)
        return FAIL(error, COVEY_SOURCE_ERROR, "cannot open %s: %s", path,
                    sqlite3_errmsg(connection->database));
    /* Otherwise a misspelt "column" is a string, and is served as every key's value. */
    sqlite3_db_config(connection->database, SQLITE_DBCONFIG_DQS_DML, 0, NULL);
    sqlite3_busy_handler(connection->database, on_busy, connection);
    sqlite3_progress_handler(connection->database, STEPS_BETWEEN_CHECKS, on_progress, connection);
    return prepare(connection, error);
}

static bool read_cell(void *row, size_t index, struct cell *cell) {
    struct connection *connection = row;
    sqlite3_stmt *query = connection->query;
    int column = (int)index;
    int type = sqlite3_column_type(query, column);
    *cell = (struct cell){.name = covey_text(column_name(query, index)), .type = CELL_NULL};
    if (type == SQLITE_INTEGER || type == SQLITE_FLOAT) {
        buffer_reset(&connection->number);
        if (type == SQLITE_FLOAT) /* SQLite's own text for it drops the last digits */
            json_put_double(&connection->number, sqlite3_column_double(query, column));
        else
            buffer_print(&connection->number, "%lld", sqlite3_column_int64(query, column));
        cell->type = CELL_JSON;
        cell->value = buffer_bytes(&connection->number);
        return cell->name.data && !connection->number.failed;
    }
    if (type != SQLITE_NULL) {
        cell->type = type == SQLITE_TEXT ? CELL_TEXT : CELL_BINARY;
        cell->value.data = type == SQLITE_TEXT ? sqlite3_column_text(query, column)
                                               : sqlite3_column_blob(query, column);
        if (!cell->value.data && sqlite3_errcode(connection->database) == SQLITE_NOMEM)
            return false;
        cell->value.size = (size_t)sqlite3_column_bytes(query, column);
    }
    return cell->name.data != NULL;
}

/* Runs the query, given the result of binding its parameter. */
static covey_status run_query(struct connection *connection, int bound, covey_load *load,
                              covey_error *error) {
    (void)load;
    struct rows rows;
    if (!rows_begin(&rows, connection->job))
        return FAIL_MEMORY(error);
    size_t columns = (size_t)sqlite3_column_count(connection->query);
    int step = bound == SQLITE_OK ? sqlite3_step(connection->query) : bound;
    while (step == SQLITE_ROW && rows_add(&rows, 0, columns, read_cell, connection))
        step = sqlite3_step(connection->query);
    rows_end(&rows);
    covey_status status = COVEY_OK;
    if (step != SQLITE_ROW && step != SQLITE_DONE)
        status = explain(connection, "the query failed", error);
    sqlite3_reset(connection->query);
    return status;
}

/* In SQLite, text never equals a BLOB, nor an integer in a column without a type, and nothing
 * tells what a parameter is compared with. So a key that finds nothing as text is tried in its
 * other forms. That is only right for "=": any BLOB is greater than all text. */
static covey_status look_up(struct connection *connection, covey_load *load, covey_error *error) {
    sqlite3_stmt *query = connection->query;
    covey_bytes key = load->key;
    int bound = sqlite3_bind_text(query, 1, key.data, (int)key.size, SQLITE_STATIC);
    covey_status status = run_query(connection, bound, load, error);
    if (!connection->by_equality)
        return status;
    long long number;
    if (status == COVEY_OK && load->status == COVEY_NOT_FOUND && key_part_is_integer(key, &number))
        status = run_query(connection, sqlite3_bind_int64(query, 1, number), load, error);
    if (status != COVEY_OK || load->status != COVEY_NOT_FOUND)
        return status;
    bound = sqlite3_bind_blob(query, 1, key.data, (int)key.size, SQLITE_STATIC);
    return run_query(connection, bound, load, error);
}

static void load(const struct job *job, void **slot) {
    if (!*slot)
        *slot = calloc(1, sizeof(struct connection));
    struct connection *connection = *slot;
    if (!connection) {
        job_fail(job, COVEY_OVERLOADED, "out of memory");
        return;
    }
    connection->job = job;
    covey_error error;
    covey_status status = open_database(connection, &error);
    for (size_t i = 0; i < job->count && status == COVEY_OK; i++)
        status = look_up(connection, job->loads[i], &error);
    if (status == COVEY_OK)
        return;
    close_database(connection);
    error.status = status;
    job_fail_with(job, &error);
}

static void disconnect(void *context) {
    struct connection *connection = context;
    close_database(connection);
    buffer_free(&connection->number);
    free(connection);
}

static covey_status check(const struct source_check *check, covey_error *error) {
    const struct job *job = &check->job;
    if (!job->settings->path || !job->settings->query)
        return FAIL(error, COVEY_BAD_REQUEST, "a sqlite source needs a path and a query");
    struct connection connection = {.job = job};
    covey_status status = open_database(&connection, error);
    close_database(&connection);
    return status == COVEY_SOURCE_ERROR ? COVEY_BAD_REQUEST : status;
}

const struct source_kind sqlite_kind = {
    .name = "sqlite",
    .check = check,
    .load = load,
    .disconnect = disconnect,
};
