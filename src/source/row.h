/* How the rows that an SQL query returns become the answers to a job's loads, for every database
 * alike.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_ROW_H
#define COVEY_SOURCE_ROW_H

#include "source/kind.h"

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

/* The rows of one run of a query. Only row.c writes the fields. */
struct rows {
    const struct job *job;
    struct key_rows *keys; /* one for each of the job's loads */
    size_t count;
    size_t wasted; /* rows for no load, or for one that had failed */
};

/* Clears the loads' answers. False when out of memory; otherwise rows_end must follow. */
bool rows_begin(struct rows *rows, const struct job *job);

/* Forgets the rows so far, for another run. */
void rows_clear(struct rows *rows);

/* Takes the next row of the job's load number `index`. Returns false if that load has failed: for a
 * second row under `rows: one`, or for passing max_value. */
bool rows_add(struct rows *rows, size_t index, size_t columns, cell_reader *read, void *row);

/* Takes a row of a batch that belongs to none of its keys. */
void rows_add_stray(struct rows *rows);

size_t rows_count_of(const struct rows *rows, size_t index);

/* True once so many rows have been wasted that a new session is cheaper than the rest. */
bool rows_are_mostly_waste(const struct rows *rows);

/* Completes the loads' answers. */
void rows_end(struct rows *rows);

typedef const char *column_namer(void *query, size_t column);

/* Gives COVEY_BAD_REQUEST if the query has no columns, or two that JSON could not tell apart. */
covey_status row_check_columns(size_t columns, column_namer *name, void *query, covey_error *error);

#endif
