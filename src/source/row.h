/* How the rows that an SQL query returns become a load's answer, for every database alike.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_ROW_H
#define COVEY_SOURCE_ROW_H

#include "cache/load.h"

enum cell_type {
    CELL_NULL,
    CELL_JSON, /* already JSON text, as a number is */
    CELL_TEXT,
    CELL_BINARY,
};

struct cell {
    covey_bytes name;
    enum cell_type type;
    covey_bytes value;
};

/* Reads one column of the current row. The cell need only last until the next call. False when out
 * of memory. */
typedef bool cell_reader(void *row, size_t column, struct cell *cell);

/* Answers the load with its row: one column is the value, a lone NULL is not found, and several
 * columns become a JSON object. */
void row_give(covey_load *load, size_t columns, cell_reader *read, void *row);

/* Fails a load whose query has returned a second row. */
void row_fail_second(covey_load *load);

typedef const char *column_namer(void *query, size_t column);

/* Gives COVEY_BAD_REQUEST if the query has no columns, or two that JSON could not tell apart. */
covey_status row_check_columns(size_t columns, column_namer *name, void *query, covey_error *error);

#endif
