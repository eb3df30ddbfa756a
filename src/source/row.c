#include "source/row.h"

#include "wire/json.h"

static void put_cell(struct buffer *json, const struct cell *cell) {
    json_put_string(json, cell->name);
    buffer_append(json, ":", 1);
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

static covey_status put_object(struct buffer *json, size_t limit, size_t columns, cell_reader *read,
                               void *row) {
    for (size_t column = 0; column < columns; column++) {
        struct cell cell;
        if (!read(row, column, &cell))
            return COVEY_OVERLOADED;
        if (json->size + cell.value.size > limit)
            return COVEY_TOO_LARGE;
        buffer_append(json, column ? "," : "{", 1);
        put_cell(json, &cell);
    }
    buffer_append(json, "}", 1);
    return json->failed ? COVEY_OVERLOADED : COVEY_OK;
}

void row_give(covey_load *load, size_t columns, cell_reader *read, void *row) {
    struct buffer json = {0};
    struct cell cell = {.type = CELL_JSON};
    covey_status status;
    if (columns == 1) {
        status = read(row, 0, &cell) ? COVEY_OK : COVEY_OVERLOADED;
    } else {
        status = put_object(&json, load->max_value, columns, read, row);
        cell.value = buffer_bytes(&json);
    }
    if (status == COVEY_TOO_LARGE)
        load_fail(load, status, "the row has more than max_value, %zu bytes", load->max_value);
    else if (status != COVEY_OK)
        load_fail(load, status, "out of memory");
    else if (cell.type != CELL_NULL)
        covey_load_give(load, cell.value);
    buffer_free(&json);
}

void row_fail_second(covey_load *load) {
    load_fail(load, COVEY_SOURCE_ERROR,
              "the query returned more than one row for the key %s; it must return one or none",
              quote(load->key).text);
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
