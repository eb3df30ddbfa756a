/* In SQLite, text never equals a BLOB, nor an integer in a column without a type, and nothing tells
 * what a parameter is compared with. So a key that finds nothing as text is tried in its other
 * forms. That is only right for "=": any BLOB is greater than all text. */
#include "source/sqlite_query.h"

#include "source/row.h"
#include "wire/json.h"

#include <ctype.h>
#include <stdlib.h>

enum form { FORM_TEXT, FORM_INTEGER, FORM_BLOB, FORM_COUNT };

/* Any further parts take the form of the last of these, so a key costs 81 runs at most. */
enum { MOST_VARIED_PARTS = 4 };

static bool is_fault_of_file(int code) {
    return code == SQLITE_NOTADB || code == SQLITE_CORRUPT || code == SQLITE_IOERR ||
           code == SQLITE_CANTOPEN || code == SQLITE_READONLY || code == SQLITE_PROTOCOL;
}

covey_status sqlite_explain(sqlite3 *database, const struct source_settings *settings,
                            const char *doing, covey_error *error) {
    int code = sqlite3_errcode(database);
    if (code == SQLITE_INTERRUPT)
        return FAIL(error, COVEY_TIMEOUT, "the query was still running");
    if (code == SQLITE_BUSY)
        return FAIL(error, COVEY_TIMEOUT, "the database was still locked");
    if (code == SQLITE_NOMEM)
        return FAIL_MEMORY(error);
    if (sqlite3_extended_errcode(database) == SQLITE_READONLY_ROLLBACK)
        return FAIL(error, COVEY_UNAVAILABLE,
                    "cannot read %s: a writer has crashed, and a program that may write must open "
                    "the database to roll its journal back",
                    settings->path);
    if (is_fault_of_file(code))
        return FAIL(error, COVEY_SOURCE_ERROR, "cannot read %s: %s", settings->path,
                    sqlite3_errmsg(database));
    return FAIL(error, COVEY_SOURCE_ERROR, "%s: %s", doing, sqlite3_errmsg(database));
}

static const char *column_name(void *statement, size_t column) {
    return sqlite3_column_name(statement, (int)column);
}

static covey_status check_columns(sqlite3_stmt *statement, covey_error *error) {
    size_t columns = (size_t)sqlite3_column_count(statement);
    return row_check_columns(columns, column_name, statement, error) ? COVEY_SOURCE_ERROR
                                                                     : COVEY_OK;
}

static bool has_statement(sqlite3 *database, const char *text) {
    sqlite3_stmt *statement = NULL;
    bool found = sqlite3_prepare_v2(database, text, -1, &statement, NULL) != SQLITE_OK || statement;
    sqlite3_finalize(statement);
    return found;
}

/* In one place, or with `everywhere` in all. */
static bool is_beside_equals_sign(const char *text, const char *marker, bool everywhere) {
    for (const char *at = strstr(text, marker); at; at = strstr(at + 1, marker)) {
        const char *before = at;
        while (before > text && isspace((unsigned char)before[-1]))
            before--;
        const char *after = at + strlen(marker);
        after += strspn(after, " \t\r\n");
        bool is_beside =
            *after == '=' || (before - text > 2 && before[-1] == '=' && !strchr("<>!", before[-2]));
        if (is_beside != everywhere)
            return is_beside;
    }
    return everywhere;
}

/* SQLite numbers $2 and $1 as it meets them, and whoever writes those means the key's parts. */
static covey_status find_parameters(struct sqlite_query *query, covey_error *error) {
    int count = sqlite3_bind_parameter_count(query->statement);
    for (int i = 1; i <= count; i++) {
        const char *name = sqlite3_bind_parameter_name(query->statement, i);
        bool has_number = count > 1 && name && isdigit((unsigned char)name[1]);
        long part = has_number ? strtol(name + 1, NULL, 10) : i;
        if (part < 1 || part > count || query->parameter_of[part - 1])
            return FAIL(error, COVEY_SOURCE_ERROR,
                        "the query's parameters must be numbered 1 to %d, all in one way", count);
        query->parameter_of[part - 1] = i;
    }
    return COVEY_OK;
}

/* SQLite does not say where a parameter stands, but it does print the query with one filled in. A
 * whole key for one row is taken to be compared for equality if it is so anywhere, as in 0.1.0. */
static covey_status find_equalities(struct sqlite_query *query,
                                    const struct source_settings *settings, covey_error *error) {
    bool everywhere = settings->key_separator || settings->rows == ROWS_MANY;
    static const char marker[] = "'covey key'";
    for (int i = 0; i < sqlite3_bind_parameter_count(query->statement); i++) {
        sqlite3_clear_bindings(query->statement);
        sqlite3_bind_text(query->statement, query->parameter_of[i], marker + 1, sizeof marker - 3,
                          SQLITE_STATIC);
        char *text = sqlite3_expanded_sql(query->statement);
        if (!text)
            return FAIL_MEMORY(error);
        query->is_compared_for_equality[i] = is_beside_equals_sign(text, marker, everywhere);
        sqlite3_free(text);
    }
    return COVEY_OK;
}

covey_status sqlite_query_prepare(struct sqlite_query *query, sqlite3 *database,
                                  const struct source_settings *settings, covey_error *error) {
    const char *rest;
    if (sqlite3_prepare_v3(database, settings->query, -1, SQLITE_PREPARE_PERSISTENT,
                           &query->statement, &rest) != SQLITE_OK)
        return sqlite_explain(database, settings, "the query does not prepare", error);
    sqlite3_stmt *statement = query->statement;
    if (!statement)
        return FAIL(error, COVEY_SOURCE_ERROR, "the query is empty");
    if (has_statement(database, rest))
        return FAIL(error, COVEY_SOURCE_ERROR, "the query has several statements; it must be one");
    if (!sqlite3_stmt_readonly(statement))
        return FAIL(error, COVEY_SOURCE_ERROR, "the query is not read-only");
    if (key_check_parameters(settings, (size_t)sqlite3_bind_parameter_count(statement),
                             "write ? once, or ?1 as often as needed", error) ||
        check_columns(statement, error) || find_parameters(query, error))
        return COVEY_SOURCE_ERROR;
    return find_equalities(query, settings, error);
}

static bool read_cell(void *row, size_t index, struct cell *cell) {
    struct sqlite_query *query = row;
    sqlite3_stmt *statement = query->statement;
    int column = (int)index;
    int type = sqlite3_column_type(statement, column);
    *cell = (struct cell){.name = covey_text(column_name(statement, index)), .type = CELL_NULL};
    if (type == SQLITE_INTEGER || type == SQLITE_FLOAT) {
        buffer_reset(&query->number);
        if (type == SQLITE_FLOAT) /* SQLite's own text for it drops the last digits */
            json_put_double(&query->number, sqlite3_column_double(statement, column));
        else
            buffer_print(&query->number, "%lld", sqlite3_column_int64(statement, column));
        cell->type = CELL_JSON;
        cell->value = buffer_bytes(&query->number);
        return cell->name.data && !query->number.failed;
    }
    if (type != SQLITE_NULL) {
        cell->type = type == SQLITE_TEXT ? CELL_TEXT : CELL_BINARY;
        cell->value.data = type == SQLITE_TEXT ? sqlite3_column_text(statement, column)
                                               : sqlite3_column_blob(statement, column);
        if (!cell->value.data && sqlite3_errcode(sqlite3_db_handle(statement)) == SQLITE_NOMEM)
            return false;
        cell->value.size = (size_t)sqlite3_column_bytes(statement, column);
    }
    return cell->name.data != NULL;
}

static int bind_part(sqlite3_stmt *statement, int parameter, covey_bytes part, enum form form) {
    long long number;
    if (form == FORM_BLOB)
        return sqlite3_bind_blob(statement, parameter, part.data, (int)part.size, SQLITE_STATIC);
    if (form == FORM_INTEGER && key_part_is_integer(part, &number))
        return sqlite3_bind_int64(statement, parameter, number);
    return sqlite3_bind_text(statement, parameter, part.data, (int)part.size, SQLITE_STATIC);
}

/* The combinations of forms in which a key is tried. It counts through them, a digit a part. */
struct forms {
    enum form digits[MOST_VARIED_PARTS + 1]; /* the last stays text, for parts that do not vary */
    bool may_be_integer[MOST_VARIED_PARTS + 1];
    size_t digit_of[MOST_KEY_PARTS];
    size_t count;
};

static struct forms first_forms(const struct sqlite_query *query, const struct key_parts *parts) {
    struct forms forms = {0};
    for (size_t i = 0; i < parts->count; i++) {
        long long number;
        bool varies = query->is_compared_for_equality[i];
        forms.count += varies && forms.count < MOST_VARIED_PARTS;
        forms.digit_of[i] = varies ? forms.count - 1 : MOST_VARIED_PARTS;
        forms.may_be_integer[forms.digit_of[i]] |= key_part_is_integer(parts->items[i], &number);
    }
    return forms;
}

static bool next_forms(struct forms *forms) {
    for (size_t i = 0; i < forms->count; i++) {
        if (++forms->digits[i] == FORM_INTEGER && !forms->may_be_integer[i])
            forms->digits[i]++;
        if (forms->digits[i] < FORM_COUNT)
            return true;
        forms->digits[i] = FORM_TEXT;
    }
    return false;
}

/* Sets `is_found` unless the query gave no row, or only a lone NULL. */
static covey_status run(struct sqlite_query *query, const struct key_parts *parts,
                        const struct forms *forms, struct rows *rows, bool *is_found,
                        covey_error *error) {
    sqlite3_stmt *statement = query->statement;
    const struct job *job = rows->job;
    int code = SQLITE_OK;
    for (size_t i = 0; i < parts->count && code == SQLITE_OK; i++)
        code = bind_part(statement, query->parameter_of[i], parts->items[i],
                         forms->digits[forms->digit_of[i]]);
    if (code == SQLITE_OK)
        code = sqlite3_step(statement);

    /* The first step prepares the query again if the schema has changed, so the columns may have.
     */
    covey_status status = COVEY_OK;
    if (sqlite3_stmt_status(statement, SQLITE_STMTSTATUS_REPREPARE, true)) {
        query->was_prepared_again = true;
        status = check_columns(statement, error);
    }
    size_t columns = (size_t)sqlite3_column_count(statement);
    *is_found = code == SQLITE_ROW && (columns > 1 || job->settings->rows == ROWS_MANY ||
                                       sqlite3_column_type(statement, 0) != SQLITE_NULL);
    while (status == COVEY_OK && code == SQLITE_ROW && rows_add(rows, 0, columns, read_cell, query))
        code = sqlite3_step(statement);
    if (code != SQLITE_ROW && code != SQLITE_DONE)
        status =
            sqlite_explain(sqlite3_db_handle(statement), job->settings, "the query failed", error);
    *is_found |= job->loads[0]->status != COVEY_NOT_FOUND;
    sqlite3_reset(statement);
    return status;
}

covey_status sqlite_query_look_up(struct sqlite_query *query, const struct job *job,
                                  covey_error *error) {
    struct key_parts parts;
    size_t count = (size_t)sqlite3_bind_parameter_count(query->statement);
    if (key_split(job->settings, job->loads[0]->key, count, &parts, error) != COVEY_OK) {
        job_fail_with(job, error);
        return COVEY_OK;
    }
    struct rows rows;
    if (!rows_begin(&rows, job))
        return FAIL_MEMORY(error);
    struct forms forms = first_forms(query, &parts);
    covey_status status;
    bool is_found;
    while ((status = run(query, &parts, &forms, &rows, &is_found, error)) == COVEY_OK &&
           !is_found && next_forms(&forms))
        rows_clear(&rows);
    rows_end(&rows);
    return status;
}

covey_status sqlite_query_try(struct sqlite_query *query, const struct job *job,
                              covey_error *error) {
    sqlite3_stmt *statement = query->statement;
    for (int i = 1; i <= sqlite3_bind_parameter_count(statement); i++)
        bind_part(statement, i, covey_text("1"), FORM_TEXT);
    covey_status status = COVEY_OK;
    if (is_fault_of_file(sqlite3_step(statement)))
        status = sqlite_explain(sqlite3_db_handle(statement), job->settings, "", error);
    sqlite3_reset(statement);
    return status;
}

void sqlite_query_close(struct sqlite_query *query) {
    sqlite3_finalize(query->statement);
    buffer_free(&query->number);
    *query = (struct sqlite_query){0};
}
