#include "source/postgres_row.h"

#include <ctype.h>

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

void postgres_add_row(struct rows *rows, size_t index, const PGresult *description,
                      const PGresult *values) {
    struct row row = {description, values, NULL};
    rows_add(rows, index, (size_t)PQnfields(description), read_cell, &row);
    PQfreemem(row.unescaped);
}
