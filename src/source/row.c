#include "source/row.h"

#include "wire/json.h"

#include <stdlib.h>

enum { MOST_WASTED_ROWS = 1000 };

struct key_rows {
    size_t count;
    struct buffer json;
};

static void put_cell(struct buffer *json, const struct cell *cell) {
    switch (cell->type) {
    case CELL_NULL:
        buffer_print(json, "null");
        break;
    case CELL_JSON:
        buffer_append(json, cell->value.data, cell->value.size);
        break;
    case CELL_TEXT:
        json_put_bytes(json, cell->value);
        break;
    case CELL_BINARY: /* even if it happens to be UTF-8, so that a column keeps one shape */
        json_put_base64(json, cell->value);
        break;
    }
}

/* One column is its value, and several are an object. */
static covey_status put_row(struct buffer *json, size_t limit, size_t columns, cell_reader *read,
                            void *row) {
    for (size_t column = 0; column < columns; column++) {
        struct cell cell;
        if (!read(row, column, &cell))
            return COVEY_OVERLOADED;
        if (json->size + cell.value.size > limit)
            return COVEY_TOO_LARGE;
        if (columns > 1) {
            buffer_append(json, column ? "," : "{", 1);
            json_put_string(json, cell.name);
            buffer_append(json, ":", 1);
        }
        put_cell(json, &cell);
    }
    if (columns > 1)
        buffer_append(json, "}", 1);
    return json->failed ? COVEY_OVERLOADED : COVEY_OK;
}

/* A lone NULL leaves the load not found. */
static covey_status give_cell(covey_load *load, cell_reader *read, void *row) {
    struct cell cell;
    if (!read(row, 0, &cell))
        return COVEY_OVERLOADED;
    if (cell.type != CELL_NULL)
        covey_load_give(load, cell.value);
    return COVEY_OK;
}

static bool has_failed(const covey_load *load) {
    return load->status != COVEY_OK && load->status != COVEY_NOT_FOUND;
}

static bool is_list(const struct rows *rows) {
    return rows->job->settings->rows == ROWS_MANY;
}

bool rows_begin(struct rows *rows, const struct job *job) {
    *rows = (struct rows){.job = job, .keys = calloc(job->count, sizeof *rows->keys)};
    if (rows->keys)
        rows_clear(rows);
    return rows->keys != NULL;
}

void rows_clear(struct rows *rows) {
    rows->count = rows->wasted = 0;
    for (size_t i = 0; i < rows->job->count; i++) {
        load_clear(rows->job->loads[i]);
        buffer_free(&rows->keys[i].json);
        rows->keys[i].count = 0;
    }
}

bool rows_add(struct rows *rows, size_t index, size_t columns, cell_reader *read, void *row) {
    covey_load *load = rows->job->loads[index];
    struct key_rows *key = &rows->keys[index];
    bool is_first = key->count++ == 0;
    covey_status status = COVEY_OK;
    rows->count++;
    if (!is_list(rows) && key->count == 2) {
        load_fail(load, COVEY_SOURCE_ERROR,
                  "the query returned more than one row for the key %s; for a list, set rows: many",
                  quote(load->key).text);
    } else if (has_failed(load)) {
        rows->wasted++;
    } else if (!is_list(rows) && columns == 1) {
        status = give_cell(load, read, row);
    } else {
        if (is_list(rows))
            buffer_append(&key->json, is_first ? "[" : ",", 1);
        status = put_row(&key->json, load->max_value, columns, read, row);
    }
    if (status == COVEY_TOO_LARGE)
        load_fail(load, status, "the %s more than max_value, %zu bytes",
                  is_list(rows) ? "rows have" : "row has", load->max_value);
    else if (status != COVEY_OK)
        load_fail(load, status, "out of memory");
    if (has_failed(load))
        buffer_free(&key->json);
    return !has_failed(load);
}

void rows_add_stray(struct rows *rows) {
    rows->count++;
    rows->wasted++;
}

size_t rows_count_of(const struct rows *rows, size_t index) {
    return rows->keys[index].count;
}

bool rows_are_mostly_waste(const struct rows *rows) {
    return rows->wasted >= MOST_WASTED_ROWS;
}

void rows_end(struct rows *rows) {
    for (size_t i = 0; i < rows->job->count; i++) {
        covey_load *load = rows->job->loads[i];
        struct key_rows *key = &rows->keys[i];
        if (is_list(rows) && !has_failed(load))
            buffer_print(&key->json, key->count ? "]" : "[]");
        if (key->json.failed)
            load_fail(load, COVEY_OVERLOADED, "out of memory");
        else if (key->json.size > 0)
            covey_load_give(load, buffer_bytes(&key->json));
        buffer_free(&key->json);
    }
    free(rows->keys);
}

covey_status row_check_columns(size_t columns, column_namer *name, void *query,
                               covey_error *error) {
    if (columns == 0)
        return FAIL(error, COVEY_BAD_REQUEST, "the query returns no columns");
    for (size_t column = 1; column < columns; column++) {
        covey_bytes later = covey_text(name(query, column));
        for (size_t earlier = 0; earlier < column; earlier++) {
            if (bytes_equal(later, covey_text(name(query, earlier))))
                return FAIL(error, COVEY_BAD_REQUEST,
                            "the query has two columns named %s; rename one with AS",
                            quote(later).text);
        }
    }
    return COVEY_OK;
}
