#include "source/postgres_statements.h"

#include "base/random.h"
#include "source/postgres_row.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

/* Messages call the statement `what`. */
static covey_status describe(const struct job *job, struct postgres_link *link, const char *what,
                             const char *name, const char *text,
                             const struct statement_parameters *parameters, PGresult **description,
                             covey_error *error) {
    struct transaction transaction;
    transaction_begin(&transaction, job, link);
    transaction_add_description(&transaction, name, text, parameters);
    transaction_send(&transaction);
    *description = transaction_description(&transaction);
    covey_status status = transaction_end(&transaction, error);
    if (status == COVEY_TIMEOUT && link->awaits_end)
        return FAIL(error, status, "%s was still being prepared (is a table locked?)", what);
    if (status == COVEY_SOURCE_ERROR && transaction_blames_server(&transaction))
        return FAIL(error, COVEY_UNAVAILABLE, "%s cannot be prepared now: %s", what,
                    error->message);
    if (status == COVEY_SOURCE_ERROR)
        return FAIL(error, status, "%s does not prepare: %s", what, error->message);
    return status;
}

static const char *column_name(void *description, size_t column) {
    return PQfname(description, (int)column);
}

/* On a session of its own the query gets a name, so that the server plans it once and not at each
 * load. The name is new each time: even where a pooler went unnoticed, it is no other query's. */
static covey_status describe_query(const struct job *job, struct postgres_link *link,
                                   PGresult **description, covey_error *error) {
    char text[sizeof link->prepared + 16];
    snprintf(text, sizeof text, "DEALLOCATE %s", link->prepared);
    covey_status status =
        link->prepared[0] ? postgres_run(job, link->session, text, NULL, error) : COVEY_OK;
    if (status != COVEY_OK && status != COVEY_SOURCE_ERROR)
        return status;
    link->prepared[0] = '\0';
    if (!link->is_pooled)
        snprintf(link->prepared, sizeof link->prepared, "covey_%016" PRIx64, random_seed());
    status = describe(job, link, "the query", link->prepared, job->settings->query, NULL,
                      description, error);
    if (!*description)
        link->prepared[0] = '\0';
    return status;
}

covey_status statements_describe(struct statements *statements, const struct job *job,
                                 struct postgres_link *link, covey_error *error) {
    statements_free(statements);
    PGresult *one = NULL;
    covey_status status = describe_query(job, link, &one, error);
    if (status == COVEY_OK)
        status = key_check_parameters(job->settings, (size_t)PQnparams(one), "write $1", error);
    if (status == COVEY_OK && row_check_columns((size_t)PQnfields(one), column_name, one, error))
        status = COVEY_SOURCE_ERROR;
    if (status == COVEY_OK)
        statements->one = one;
    else
        PQclear(one);
    return status;
}

static bool takes_bytea(const struct statements *statements, int part) {
    return PQparamtype(statements->one, part) == TYPE_BYTEA;
}

/* Whether the columns of `one` are the last of `many`. A lone column's name is not used. */
static bool ends_like(const PGresult *many, const PGresult *one) {
    int extra = PQnfields(many) - PQnfields(one);
    bool same = extra >= 0;
    for (int i = 0; same && i < PQnfields(one); i++)
        same = PQftype(many, extra + i) == PQftype(one, i) &&
               (PQnfields(one) == 1 || strcmp(PQfname(many, extra + i), PQfname(one, i)) == 0);
    return same;
}

/* A query's one row often begins with its key. With a list or several parts that is less plain, and
 * a wrong guess would give a key the rows of another. */
static covey_status check_batch(const struct statements *statements, enum rows_setting rows,
                                const PGresult *many, covey_error *error) {
    int parts = PQnparams(statements->one);
    int extra = PQnfields(many) - PQnfields(statements->one);
    bool has_key = extra == parts || (extra == 0 && parts == 1 && rows == ROWS_ONE);
    if (PQnparams(many) != parts)
        return FAIL(error, COVEY_SOURCE_ERROR,
                    "batch_query must have as many parameters as query, which has %d, and has %d",
                    parts, PQnparams(many));
    if (!ends_like(many, statements->one) || !has_key)
        return FAIL(error, COVEY_SOURCE_ERROR,
                    "batch_query must return the key and then the same columns as query");
    for (int i = 0; i < parts; i++) {
        if ((PQparamtype(many, i) == TYPE_BYTEA_ARRAY) != takes_bytea(statements, i))
            return FAIL(error, COVEY_SOURCE_ERROR,
                        "batch_query must take an array of query's keys");
    }
    return COVEY_OK;
}

/* The number of the query's own LIMIT, or SIZE_MAX. What follows the last parenthesis is in no
 * subquery. A mistake here only makes batches smaller. */
static size_t limit_of(const char *query) {
    static const char *const words[] = {"limit", "fetch"};
    const char *tail = strrchr(query, ')') ? strrchr(query, ')') : query;
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        for (const char *at = tail; (at = strcasestr(at + 1, words[i]));) {
            const char *rest = at + strlen(words[i]);
            if (isspace((unsigned char)*rest) && (at[-1] == ')' || isspace((unsigned char)at[-1])))
                return strtoul(rest + strcspn(rest, "0123456789"), NULL, 10);
        }
    }
    return SIZE_MAX;
}

/* Such as "key1, key2". */
static void put_numbered(struct buffer *text, int count, const char *before, const char *after) {
    for (int i = 1; i <= count; i++)
        buffer_print(text, "%s%s%d%s", i > 1 ? ", " : "", before, i, after);
}

/* The server matches the rows to the keys, by the type's own equality. Comparing text would miss
 * "007" or an upper-case UUID in a batch, and find it alone. A join keeps no order, so the rows of
 * lists are numbered before it.
 *
 * Rows that match no key are of use only to tell of a mistake or a LIMIT. With several parts there
 * may be very many, one for each mix of the keys' parts. */
static void put_joined(struct buffer *text, const struct source_settings *settings, int parts) {
    const char *batch = settings->batch_query;
    size_t size = strlen(batch);
    while (size > 0 && (batch[size - 1] == ';' || isspace((unsigned char)batch[size - 1])))
        size--;
    bool is_list = settings->rows == ROWS_MANY;
    buffer_print(text, "SELECT asked.place, found.* FROM (");
    if (is_list)
        buffer_print(
            text, "SELECT row_number() OVER (), * FROM (\n%.*s\n) AS listed) AS found(covey_row, ",
            (int)size, batch);
    else
        buffer_print(text, "\n%.*s\n) AS found(", (int)size, batch);
    put_numbered(text, parts, "covey_key", "");
    bool wants_strays = parts == 1 || limit_of(batch) != SIZE_MAX;
    buffer_print(text, ") %sJOIN unnest(", wants_strays ? "LEFT " : "");
    put_numbered(text, parts, "$", "");
    buffer_print(text, ") WITH ORDINALITY AS asked(");
    put_numbered(text, parts, "key", "");
    buffer_print(text, ", place) ON (");
    put_numbered(text, parts, "covey_key", "");
    buffer_print(text, ") = (");
    put_numbered(text, parts, "asked.key", "");
    buffer_print(text, ")%s", is_list ? " ORDER BY covey_row" : "");
}

static struct statement_parameters parameters_of(const PGresult *description) {
    struct statement_parameters parameters = {.count = PQnparams(description)};
    for (int i = 0; i < parameters.count; i++)
        parameters.types[i] = PQparamtype(description, i);
    return parameters;
}

static const char *text_of(const struct buffer *text) {
    return text->failed ? NULL : text->data;
}

covey_status statements_describe_batch(struct statements *statements, const struct job *job,
                                       struct postgres_link *link, covey_error *error) {
    PGresult *many;
    PGresult *joined = NULL;
    covey_status status =
        describe(job, link, "batch_query", "", job->settings->batch_query, NULL, &many, error);
    if (status == COVEY_OK)
        status = check_batch(statements, job->settings->rows, many, error);
    if (status == COVEY_OK) {
        struct statement_parameters parameters = parameters_of(many);
        buffer_reset(&statements->joined);
        put_joined(&statements->joined, job->settings, parameters.count);
        status = describe(job, link,
                          "batch_query, whose first column must be the key and whose $1 must be an "
                          "array of keys,",
                          "", text_of(&statements->joined), &parameters, &joined, error);
    }
    PQclear(joined);
    if (status == COVEY_OK)
        statements->many = many;
    else
        PQclear(many);
    return status;
}

void statements_free(struct statements *statements) {
    PQclear(statements->one);
    PQclear(statements->many);
    buffer_free(&statements->joined);
    *statements = (struct statements){0};
}

static void put_element(struct buffer *array, covey_bytes part, bool as_bytea) {
    const uint8_t *data = part.data;
    buffer_print(array, "%s%s", array->size ? "," : "{", as_bytea ? "\"\\\\x" : "\"");
    for (size_t i = 0; i < part.size; i++) {
        if (as_bytea)
            buffer_print(array, "%02x", data[i]);
        else if (data[i] == '"' || data[i] == '\\')
            buffer_print(array, "\\%c", data[i]);
        else
            buffer_append(array, &data[i], 1);
    }
    buffer_print(array, "\"");
}

static covey_status bind_key(const struct statements *statements, const struct job *job,
                             covey_bytes key, struct bound_keys *keys, covey_error *error) {
    struct key_parts parts;
    covey_status status =
        key_split(job->settings, key, (size_t)keys->parameters.count, &parts, error);
    for (int i = 0; i < keys->parameters.count && status == COVEY_OK; i++) {
        covey_bytes part = parts.items[i];
        if (!takes_bytea(statements, i) && memchr(part.data, '\0', part.size))
            return FAIL(error, COVEY_SOURCE_ERROR,
                        "only a bytea parameter can take a key with NUL");
        if (job->count > 1)
            put_element(&keys->texts[i], part, takes_bytea(statements, i));
        else
            buffer_append(&keys->texts[i], part.data, part.size);
    }
    return status;
}

covey_status statements_bind(const struct statements *statements, const struct job *job,
                             struct bound_keys *keys, covey_error *error) {
    bool is_batch = job->count > 1;
    *keys = (struct bound_keys){.parameters =
                                    parameters_of(is_batch ? statements->many : statements->one)};
    covey_status status = COVEY_OK;
    for (size_t i = 0; i < job->count && status == COVEY_OK; i++)
        status = bind_key(statements, job, job->loads[i]->key, keys, error);
    for (int i = 0; i < keys->parameters.count && status == COVEY_OK; i++) {
        struct buffer *text = &keys->texts[i];
        buffer_print(text, "%s", is_batch ? "}" : "");
        keys->parameters.values[i] = text->data;
        keys->parameters.sizes[i] = (int)text->size;
        keys->parameters.is_binary[i] = !is_batch && takes_bytea(statements, i);
        if (text->failed)
            status = FAIL_MEMORY(error);
    }
    return status;
}

void bound_keys_free(struct bound_keys *keys) {
    for (int i = 0; i < keys->parameters.count; i++)
        buffer_free(&keys->texts[i]);
}

static bool asks_spelling(const struct statements *statements, const struct job *job) {
    return job->settings->notify && spelling_needs_server(statements->one);
}

/* A row for each key, in order, with the text of each part. */
static void add_spelling(struct transaction *transaction, const struct bound_keys *keys) {
    int parts = keys->parameters.count;
    bool is_batch = transaction->job->count > 1;
    struct buffer text = {0};
    buffer_print(&text, "SELECT ");
    put_numbered(&text, parts, is_batch ? "unnest($" : "$", is_batch ? ")::text" : "::text");
    transaction_add(transaction, SPELLING_SETTINGS, NULL);
    transaction_add(transaction, text_of(&text), &keys->parameters);
    buffer_free(&text);
}

void statements_add(const struct statements *statements, struct transaction *transaction,
                    const struct bound_keys *keys) {
    const struct job *job = transaction->job;
    transaction_add_description(transaction, "", job->settings->query, NULL);
    if (job->count > 1) {
        transaction_add_description(transaction, "", job->settings->batch_query, NULL);
        transaction_add(transaction, text_of(&statements->joined), &keys->parameters);
    } else {
        transaction_add_prepared(transaction, transaction->link->prepared, &keys->parameters);
    }
    if (asks_spelling(statements, job))
        add_spelling(transaction, keys);
}

/* True too if the transaction has failed, since that tells nothing new. */
static bool next_description_is(struct transaction *transaction, const PGresult *known) {
    PGresult *now = transaction_description(transaction);
    bool same = !now || (PQnparams(now) == PQnparams(known) && PQnfields(now) == PQnfields(known) &&
                         ends_like(now, known));
    for (int i = 0; now && same && i < PQnparams(now); i++)
        same = PQparamtype(now, i) == PQparamtype(known, i);
    for (int i = 0; now && same && i < PQnfields(now); i++)
        same = PQftable(now, i) == PQftable(known, i);
    PQclear(now);
    return same;
}

static void read_spelling(const struct statements *statements, const struct spelling *spelling,
                          struct transaction *transaction) {
    const struct job *job = transaction->job;
    bool asks = asks_spelling(statements, job);
    if (asks)
        PQclear(transaction_first_row(transaction));
    for (size_t i = 0; i < job->count; i++) {
        covey_load *load = job->loads[i];
        PGresult *spelt = asks ? transaction_next_row(transaction) : NULL;
        bool is_kept = spelling_is_announced(spelling, load->key, statements->one, spelt);
        load->ttl = is_kept ? TTL_OF_GROUP : 0;
        PQclear(spelt);
    }
}

/* A batch_query that goes through its array, as with unnest, gives a row twice if two keys are
 * equal, and the join then gives both rows to both keys. */
static enum outcome read_batch(const struct statements *statements, struct transaction *transaction,
                               struct rows *rows) {
    const struct job *job = transaction->job;
    bool is_list = job->settings->rows == ROWS_MANY;
    enum outcome outcome = OUTCOME_READ;
    size_t most_of_key = is_list ? limit_of(job->settings->query) : 1;
    unsigned long last = 0;
    for (PGresult *row; !rows_are_mostly_waste(rows) && (row = transaction_next_row(transaction));
         PQclear(row)) {
        size_t index = strtoul(PQgetvalue(row, 0, 0), NULL, 10) - 1;
        unsigned long number = is_list ? strtoul(PQgetvalue(row, 0, 1), NULL, 10) : 0;
        if (index >= job->count) {
            rows_add_stray(rows);
            outcome = job->settings->key_separator ? outcome : OUTCOME_STRAY;
            continue;
        }
        bool is_extra = rows_count_of(rows, index) >= most_of_key || (is_list && number == last);
        if (outcome == OUTCOME_READ && is_extra)
            outcome = OUTCOME_IN_DOUBT;
        last = number;
        postgres_add_row(rows, index, statements->one, row);
    }
    bool may_be_cut = rows->count >= limit_of(job->settings->batch_query);
    return outcome == OUTCOME_READ && may_be_cut ? OUTCOME_IN_DOUBT : outcome;
}

enum outcome statements_read(const struct statements *statements, const struct spelling *spelling,
                             struct transaction *transaction, struct rows *rows) {
    bool is_batch = transaction->job->count > 1;
    if (!next_description_is(transaction, statements->one) ||
        (is_batch && !next_description_is(transaction, statements->many)))
        return OUTCOME_OUTDATED;
    enum outcome outcome = is_batch ? read_batch(statements, transaction, rows) : OUTCOME_READ;
    for (PGresult *row;
         !is_batch && !rows_are_mostly_waste(rows) && (row = transaction_next_row(transaction));
         PQclear(row))
        postgres_add_row(rows, 0, statements->one, row);
    if (spelling && !rows_are_mostly_waste(rows))
        read_spelling(statements, spelling, transaction);
    return outcome;
}
