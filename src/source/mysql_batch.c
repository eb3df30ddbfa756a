/* The server matches rows to keys, since only it knows that "007" is 7, or that "tom " is "Tom".
 * For two keys, `SELECT name, score FROM scores WHERE name IN (?)` runs as
 *
 *     SELECT CONCAT((`name` = ?) IS TRUE, (`name` = ?) IS TRUE), found.*
 *     FROM (SELECT name, score FROM scores WHERE name IN (?, ?)) AS found
 *
 * so each row begins with "10" or "01". A join with a table of the keys would not do: its column
 * would have a collation of its own, which a parameter does not impose. */
#include "source/mysql_batch.h"

#include "source/mysql_warnings.h"

#include <stdlib.h>

/* The server keeps a subquery's order only if that has a LIMIT, and then stores its rows. */
enum { MOST_LIST_ROWS = 10000 };

static size_t size_index(size_t count) {
    size_t index = 0;
    while ((size_t)2 << index < count)
        index++;
    return index;
}

/* How many keys the statement for `count` keys takes. The last key fills the spare places. */
static size_t places_for(size_t count) {
    return (size_t)2 << size_index(count);
}

static void put_repeated(struct buffer *text, const char *item, size_t count) {
    for (size_t i = 0; i < count; i++)
        buffer_print(text, "%s%s", i ? ", " : "", item);
}

/* Not `(a, b) IN ((?, ?))`, in which MariaDB does not convert the parameters as it does for "=". */
static void put_alternatives(struct buffer *text, const struct in_list *list, size_t keys) {
    for (size_t i = 0; i < keys * list->column_count; i++) {
        covey_bytes column = list->columns[i % list->column_count].text;
        const char *joint = i == 0 ? "(" : i % list->column_count ? " AND " : " OR ";
        buffer_print(text, "%s%.*s = ?", joint, (int)column.size, (const char *)column.data);
    }
}

static void put_batch_query(struct buffer *text, const struct in_list *list, size_t keys) {
    buffer_append(text, list->before.data, list->before.size);
    if (list->column_count > 1)
        put_alternatives(text, list, keys);
    else
        put_repeated(text, "?", keys);
    buffer_print(text, "%.*s", (int)list->after.size, (const char *)list->after.data);
}

static void put_matching_query(struct buffer *text, const struct my_batch *batch, size_t keys,
                               enum rows_setting rows) {
    buffer_print(text, "SELECT CONCAT(");
    put_repeated(text, batch->comparison.data, keys);
    buffer_print(text, ") AS covey_matches, found.* FROM (");
    put_batch_query(text, &batch->list, keys);
    if (rows == ROWS_MANY)
        buffer_print(text, " LIMIT %d", MOST_LIST_ROWS);
    buffer_print(text, ") AS found LIMIT " MY_NO_LIMIT);
}

/* It frees the text. */
static covey_status prepare(const struct job *job, struct my_session *session, const char *what,
                            struct buffer *text, MYSQL_STMT **statement, covey_error *error) {
    covey_status status = text->failed
                              ? FAIL_MEMORY(error)
                              : my_prepare(job, session, what, text->data, statement, error);
    buffer_free(text);
    return status;
}

/* The column with a part of the key, or NULL. One that is compared by its name is found by that,
 * since a migration may move it. An expression has to come first. */
static const MYSQL_FIELD *find_key_column(const struct in_list *list, MYSQL_STMT *statement,
                                          size_t part) {
    const MYSQL_FIELD *fields = mariadb_stmt_fetch_fields(statement);
    size_t count = mysql_stmt_field_count(statement);
    if (list->column_count == 0) {
        bool has_expression = false;
        for (size_t i = 0; i < LESSER(count, mysql_stmt_param_count(statement)); i++)
            has_expression |= !fields[i].table[0];
        return has_expression && part < count ? &fields[part] : NULL;
    }
    const struct column_reference *column = &list->columns[part];
    for (size_t i = 0; i < count; i++) {
        if (bytes_are_ignoring_case(column->name, fields[i].org_name) &&
            (column->table.size == 0 || bytes_are_ignoring_case(column->table, fields[i].table)))
            return &fields[i];
    }
    return NULL;
}

/* IN does not convert every type as "=" does, and one odd value may change how it reads the rest.
 */
static enum parts_taken parts_taken_by(const MYSQL_FIELD *field) {
    switch (field->type) {
    case MYSQL_TYPE_TINY:
    case MYSQL_TYPE_SHORT:
    case MYSQL_TYPE_INT24:
    case MYSQL_TYPE_LONG:
    case MYSQL_TYPE_LONGLONG:
        return TAKES_INTEGERS;
    case MYSQL_TYPE_FLOAT:
    case MYSQL_TYPE_TIME:
    case MYSQL_TYPE_YEAR:
    case MYSQL_TYPE_BIT:
        return TAKES_NOTHING;
    default:
        return my_field_is_binary(field) ? TAKES_BYTES : TAKES_TEXT;
    }
}

static covey_status write_comparison(struct my_batch *batch, MYSQL_STMT *statement, size_t parts,
                                     covey_error *error) {
    struct buffer *text = &batch->comparison;
    buffer_reset(text);
    for (size_t part = 0; part < parts; part++) {
        const MYSQL_FIELD *field = find_key_column(&batch->list, statement, part);
        if (!field)
            return FAIL(error, COVEY_SOURCE_ERROR,
                        "batch_query must return the key: select what stands before IN (?) first");
        batch->takes[part] = parts_taken_by(field);
        buffer_print(text, "%s`", part ? " AND " : "(");
        for (const char *at = field->name; *at; at++)
            buffer_print(text, "%c%s", *at, *at == '`' ? "`" : "");
        buffer_print(text, "` = ?");
    }
    buffer_print(text, ") IS TRUE");
    return text->failed ? FAIL_MEMORY(error) : COVEY_OK;
}

/* The last columns must be those of `query`. A lone column's name is not used. */
static covey_status check_columns(MYSQL_STMT *statement, MYSQL_STMT *query, covey_error *error) {
    size_t count = mysql_stmt_field_count(query);
    size_t all = mysql_stmt_field_count(statement);
    bool same = all >= count && all <= count + mysql_stmt_param_count(query);
    for (size_t i = 0; same && i < count; i++) {
        const MYSQL_FIELD *one = &mariadb_stmt_fetch_fields(query)[i];
        const MYSQL_FIELD *other = &mariadb_stmt_fetch_fields(statement)[all - count + i];
        same = one->type == other->type && my_field_is_binary(one) == my_field_is_binary(other) &&
               (strcmp(one->name, other->name) == 0 ||
                (count == 1 && strcmp(one->org_name, other->org_name) == 0));
    }
    return same ? COVEY_OK
                : FAIL(error, COVEY_SOURCE_ERROR,
                       "batch_query must return the key and then the same columns as query");
}

/* For a single row, a LIMIT in `query` does no harm: a key with several rows is left to it. */
static covey_status check_limits(const struct source_settings *settings, bool has_escapes,
                                 covey_error *error) {
    if (query_limit_of(settings->batch_query, has_escapes) != QUERY_UNLIMITED)
        return FAIL(
            error, COVEY_SOURCE_ERROR,
            "batch_query can have no LIMIT, which would count the rows of all keys together");
    enum query_limit limit = query_limit_of(settings->query, has_escapes);
    if (limit == QUERY_OFFSET || (limit == QUERY_LIMITED && settings->rows == ROWS_MANY))
        return FAIL(
            error, COVEY_SOURCE_ERROR,
            "a list with a LIMIT, or a query with an offset, can have no batch_query, which "
            "would not keep to it");
    return COVEY_OK;
}

static covey_status describe(const struct job *job, struct my_session *session,
                             struct my_batch *batch, MYSQL_STMT *query, covey_error *error) {
    size_t parts = mysql_stmt_param_count(query);
    bool has_escapes = my_has_backslash_escapes(session);
    covey_status status =
        in_list_find(&batch->list, job->settings->batch_query, has_escapes, error);
    if (status == COVEY_OK)
        status = check_limits(job->settings, has_escapes, error);
    if (status != COVEY_OK)
        return status;
    if (GREATER(batch->list.column_count, 1) != parts)
        return FAIL(error, COVEY_SOURCE_ERROR,
                    "batch_query must have a column before IN (?) for each parameter of query, "
                    "which has %zu, and has %zu",
                    parts, batch->list.column_count);
    struct buffer text = {0};
    MYSQL_STMT *statement = NULL;
    put_batch_query(&text, &batch->list, 1);
    status = prepare(job, session, "batch_query", &text, &statement, error);
    if (status == COVEY_OK)
        status = check_columns(statement, query, error);
    if (status == COVEY_OK)
        status = write_comparison(batch, statement, parts, error);
    my_discard(job, session, &statement);
    batch->parts = status == COVEY_OK ? parts : 0;
    return status;
}

/* The server renames a subquery's column if its name is too long. */
static bool ends_with_names(MYSQL_STMT *statement, MYSQL_STMT *query) {
    size_t count = mysql_stmt_field_count(query);
    size_t all = mysql_stmt_field_count(statement);
    bool same = all > count;
    for (size_t i = 0; same && count > 1 && i < count; i++)
        same = strcmp(mariadb_stmt_fetch_fields(query)[i].name,
                      mariadb_stmt_fetch_fields(statement)[all - count + i].name) == 0;
    return same;
}

/* It prepares `query` anew, since the session's may be from before a migration. */
covey_status my_batch_prepare(const struct job *job, struct my_session *session,
                              struct my_batch *batch, size_t count, covey_error *error) {
    MYSQL_STMT **statement = &batch->statements[size_index(count)];
    if (*statement)
        return COVEY_OK;
    MYSQL_STMT *query;
    covey_status status = my_prepare_query(job, session, &query, error);
    if (status == COVEY_OK)
        status = describe(job, session, batch, query, error);
    if (status == COVEY_OK) {
        struct buffer text = {0};
        put_matching_query(&text, batch, places_for(count), job->settings->rows);
        status = prepare(job, session, "batch_query, as a subquery with distinct column names,",
                         &text, statement, error);
    }
    if (status == COVEY_OK && !ends_with_names(*statement, query))
        status = FAIL(error, COVEY_SOURCE_ERROR,
                      "a column of batch_query has too long a name; rename it with AS");
    my_discard(job, session, &query);
    if (status != COVEY_OK)
        my_batch_discard(job, session, batch);
    return status;
}

MYSQL_STMT *my_batch_statement(const struct my_batch *batch, size_t count) {
    return batch->statements[size_index(count)];
}

static bool is_taken(enum parts_taken taken, covey_bytes part) {
    return taken == TAKES_BYTES || (taken == TAKES_TEXT && bytes_are_utf8(part)) ||
           (taken == TAKES_INTEGERS && key_part_is_integer(part, &(long long){0}));
}

bool my_batch_takes_keys(const struct my_batch *batch, const struct job *job) {
    for (size_t i = 0; i < job->count; i++) {
        struct key_parts key;
        if (key_split(job->settings, job->loads[i]->key, batch->parts, &key, NULL) != COVEY_OK)
            return false;
        for (size_t part = 0; part < key.count; part++) {
            if (!is_taken(batch->takes[part], key.items[part]))
                return false;
        }
    }
    return true;
}

/* The parts of the keys, once for the comparisons and once for the list. NULL when out of memory.
 */
static covey_bytes *list_values(const struct job *job, size_t parts, size_t count) {
    size_t places = places_for(count);
    covey_bytes *values = calloc(2 * places * parts, sizeof *values);
    for (size_t i = 0; values && i < 2 * places; i++) {
        struct key_parts key;
        key_split(job->settings, job->loads[LESSER(i % places, count - 1)]->key, parts, &key, NULL);
        memcpy(&values[i * parts], key.items, parts * sizeof *values);
    }
    return values;
}

/* The one key that the row matches, or `count`. With none or several, the batch_query may have
 * compared in another way than we have, such as with BINARY, so `query` has to decide. */
static size_t find_match(struct my_row *row, size_t count) {
    covey_bytes matches = my_row_text(row, 0);
    const char *first = matches.size >= count ? memchr(matches.data, '1', count) : NULL;
    return first && first == memrchr(matches.data, '1', count)
               ? (size_t)(first - (const char *)matches.data)
               : count;
}

/* False if some rows were not given to their loads. */
static bool read_rows(struct my_result *result, struct rows *rows, size_t count) {
    bool is_list = rows->job->settings->rows == ROWS_MANY;
    bool has_row[MOST_BATCH_KEYS] = {false};
    for (size_t read = 1; my_result_next(result); read++) {
        size_t index = find_match(&result->row, count);
        if (index == count || (!is_list && has_row[index]) || read == MOST_LIST_ROWS) {
            my_result_skip(result);
            return false;
        }
        has_row[index] = true;
        my_result_give(result, rows, index);
    }
    return true;
}

covey_status my_batch_run(struct rows *rows, struct my_session *session, struct my_batch *batch,
                          MYSQL_STMT *query, size_t count, covey_error *error) {
    const struct job *job = rows->job;
    covey_bytes *values = list_values(job, batch->parts, count);
    if (!values)
        return FAIL_MEMORY(error);
    struct my_result result;
    MYSQL_STMT **statement = &batch->statements[size_index(count)];
    my_result_begin(&result, job, session, *statement, values);
    result.row.shape = mariadb_stmt_fetch_fields(query);
    result.row.first = mysql_stmt_field_count(*statement) - mysql_stmt_field_count(query);
    bool is_whole = read_rows(&result, rows, count);
    covey_status status = my_result_end(&result, error);
    if (result.is_outdated || (status == COVEY_SOURCE_ERROR && my_state_is(session, "42"))) {
        my_discard(job, session, statement);
        my_batch_discard(job, session, batch);
    } else if (status == COVEY_OK && (!is_whole || !session->handle)) {
        status = FAIL(error, COVEY_SOURCE_ERROR, "not all rows were given to their keys");
    } else if (status == COVEY_OK) {
        status = my_judge_batch_warnings(job, session, values, count * batch->parts,
                                         result.warnings, error);
    }
    free(values);
    return status;
}

void my_batch_discard(const struct job *job, struct my_session *session, struct my_batch *batch) {
    for (size_t i = 0; i < BATCH_SIZES; i++)
        my_discard(job, session, &batch->statements[i]);
    buffer_free(&batch->comparison);
    *batch = (struct my_batch){0};
}
