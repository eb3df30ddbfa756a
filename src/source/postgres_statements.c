#include "source/postgres_statements.h"

#include "base/buffer.h"
#include "source/row.h"

#include <ctype.h>
#include <stdlib.h>

#define ONE "covey_one"
#define MANY "covey_many"

/* From pg_type.dat. The numbers of the built-in types never change. */
enum {
    TYPE_BOOL = 16,
    TYPE_BYTEA = 17,
    TYPE_INT8 = 20,
    TYPE_INT2 = 21,
    TYPE_INT4 = 23,
    TYPE_OID = 26,
    TYPE_JSON = 114,
    TYPE_FLOAT4 = 700,
    TYPE_FLOAT8 = 701,
    TYPE_BYTEA_ARRAY = 1001,
    TYPE_NUMERIC = 1700,
    TYPE_JSONB = 3802,
};

/* Prepares `text`, which messages call `what`, and gives its description. */
static covey_status prepare(const struct job *job, PGconn *session, const char *name,
                            const char *what, const char *text, Oid type, PGresult **description,
                            covey_error *error) {
    int sent = PQsendPrepare(session, name, text, type ? 1 : 0, &type);
    covey_status status = postgres_finish(job, session, sent, NULL, error);
    if (status == COVEY_SOURCE_ERROR)
        return FAIL(error, status, "%s does not prepare: %s", what, error->message);
    if (status == COVEY_OK && description)
        status = postgres_finish(job, session, PQsendDescribePrepared(session, name), description,
                                 error);
    if (status == COVEY_OK && description && PQnparams(*description) != 1)
        return FAIL(error, COVEY_SOURCE_ERROR, "%s must have exactly one parameter, $1, and has %d",
                    what, PQnparams(*description));
    return status;
}

static const char *column_name(void *description, size_t column) {
    return PQfname(description, (int)column);
}

static bool takes_bytea(const struct statements *statements) {
    return PQparamtype(statements->description, 0) == TYPE_BYTEA;
}

static bool ends_like(const PGresult *many, const PGresult *one) {
    int extra = PQnfields(many) - PQnfields(one);
    bool same = extra == 0 || extra == 1;
    for (int i = 0; same && i < PQnfields(one); i++)
        same = PQftype(many, extra + i) == PQftype(one, i) &&
               (PQnfields(one) == 1 || strcmp(PQfname(many, extra + i), PQfname(one, i)) == 0);
    return same;
}

/* The server matches the rows to the keys, by the type's own equality. Comparing text would miss
 * "007" or an upper-case UUID in a batch, and find it alone. */
static covey_status prepare_batch(struct statements *statements, const struct job *job,
                                  PGconn *session, const PGresult *one, covey_error *error) {
    const char *text = job->settings->batch_query;
    PGresult *many = NULL;
    covey_status status = prepare(job, session, "", "batch_query", text, 0, &many, error);
    if (status == COVEY_OK && !ends_like(many, one))
        status = FAIL(error, COVEY_SOURCE_ERROR,
                      "batch_query must return the key and then the same columns as query");
    Oid type = status == COVEY_OK ? PQparamtype(many, 0) : 0;
    PQclear(many);
    if (status != COVEY_OK)
        return status;
    if ((type == TYPE_BYTEA_ARRAY) != takes_bytea(statements))
        return FAIL(error, COVEY_SOURCE_ERROR, "batch_query must take an array of query's keys");

    size_t size = strlen(text);
    while (size > 0 && (text[size - 1] == ';' || isspace((unsigned char)text[size - 1])))
        size--;
    struct buffer joined = {0};
    buffer_print(&joined,
                 "SELECT asked.place, found.* FROM (\n%.*s\n) AS found(covey_key) "
                 "JOIN unnest($1) WITH ORDINALITY AS asked(key, place) ON covey_key = asked.key",
                 (int)size, text);
    status = joined.failed ? FAIL(error, COVEY_UNAVAILABLE, "out of memory")
                           : prepare(job, session, MANY,
                                     "batch_query, whose first column must be the key and whose $1 "
                                     "must be an array of keys,",
                                     joined.data, type, NULL, error);
    buffer_free(&joined);
    return status;
}

covey_status statements_prepare(struct statements *statements, const struct job *job,
                                PGconn *session, covey_error *error) {
    covey_status status = prepare(job, session, ONE, "the query", job->settings->query, 0,
                                  &statements->description, error);
    if (status != COVEY_OK)
        return status;
    PGresult *one = statements->description;
    if (row_check_columns((size_t)PQnfields(one), column_name, one, error) != COVEY_OK)
        return COVEY_SOURCE_ERROR;
    return job->settings->batch_query ? prepare_batch(statements, job, session, one, error)
                                      : COVEY_OK;
}

void statements_free(struct statements *statements) {
    PQclear(statements->description);
    *statements = (struct statements){0};
}

bool statements_can_send(const struct statements *statements, covey_bytes key) {
    return takes_bytea(statements) || !memchr(key.data, '\0', key.size);
}

static void put_element(struct buffer *array, covey_bytes key, bool as_bytea) {
    const uint8_t *data = key.data;
    buffer_print(array, as_bytea ? "\"\\\\x" : "\"");
    for (size_t i = 0; i < key.size; i++) {
        if (as_bytea)
            buffer_print(array, "%02x", data[i]);
        else if (data[i] == '"' || data[i] == '\\')
            buffer_print(array, "\\%c", data[i]);
        else
            buffer_append(array, &data[i], 1);
    }
    buffer_print(array, "\"");
}

covey_status statements_send(const struct statements *statements, PGconn *session,
                             covey_load **loads, size_t count, covey_error *error) {
    struct buffer parameter = {0};
    for (size_t i = 0; i < count && count > 1; i++) {
        buffer_print(&parameter, i ? "," : "{");
        put_element(&parameter, loads[i]->key, takes_bytea(statements));
    }
    if (count == 1)
        buffer_append(&parameter, loads[0]->key.data, loads[0]->key.size);
    buffer_print(&parameter, "%s", count > 1 ? "}" : "");

    const char *value = parameter.data;
    int size = (int)parameter.size;
    int is_binary = count == 1 && takes_bytea(statements);
    covey_status status = COVEY_OK;
    if (parameter.failed)
        status = FAIL_MEMORY(error);
    else if (!PQsendQueryPrepared(session, count > 1 ? MANY : ONE, 1, &value, &size, &is_binary,
                                  0) ||
             !PQsetSingleRowMode(session))
        status = postgres_explain(session, NULL, error);
    buffer_free(&parameter);
    return status;
}

size_t statements_index(const PGresult *row, size_t count) {
    size_t place = count > 1 ? strtoul(PQgetvalue(row, 0, 0), NULL, 10) : 1;
    return LESSER(place - 1, count - 1);
}

struct row {
    const PGresult *names;
    const PGresult *values;
    unsigned char *unescaped;
};

static bool read_cell(void *context, size_t index, struct cell *cell) {
    struct row *row = context;
    int column = PQnfields(row->values) - PQnfields(row->names) + (int)index;
    const char *text = PQgetvalue(row->values, 0, column);
    *cell = (struct cell){covey_text(PQfname(row->names, (int)index)), CELL_TEXT,
                          bytes_of(text, (size_t)PQgetlength(row->values, 0, column))};
    if (PQgetisnull(row->values, 0, column)) {
        cell->type = CELL_NULL;
        return true;
    }
    switch (PQftype(row->values, column)) {
    case TYPE_BYTEA:
        PQfreemem(row->unescaped);
        row->unescaped = PQunescapeBytea((const unsigned char *)text, &cell->value.size);
        cell->type = CELL_BINARY;
        cell->value.data = row->unescaped;
        return row->unescaped != NULL;
    case TYPE_BOOL:
        cell->value = covey_text(text[0] == 't' ? "true" : "false");
        cell->type = CELL_JSON;
        break;
    case TYPE_JSON:
    case TYPE_JSONB:
        cell->type = CELL_JSON;
        break;
    case TYPE_INT2:
    case TYPE_INT4:
    case TYPE_INT8:
    case TYPE_OID:
    case TYPE_FLOAT4:
    case TYPE_FLOAT8:
    case TYPE_NUMERIC: /* NaN and Infinity stay text, as in PostgreSQL's own to_json */
        cell->type = isdigit((unsigned char)text[text[0] == '-']) ? CELL_JSON : CELL_TEXT;
        break;
    default:
        break;
    }
    return true;
}

void statements_give(const struct statements *statements, const PGresult *values,
                     covey_load *load) {
    struct row row = {statements->description, values, NULL};
    row_give(load, (size_t)PQnfields(row.names), read_cell, &row);
    PQfreemem(row.unescaped);
}
