/* The cells of a prepared statement's current row.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_MYSQL_ROW_H
#define COVEY_SOURCE_MYSQL_ROW_H

#include "base/buffer.h"
#include "source/row.h"

#include <mysql.h>

struct my_row {
    MYSQL_STMT *statement;
    size_t columns;
    size_t first;             /* the columns before this one are no part of the value */
    const MYSQL_FIELD *shape; /* the value's columns, for their names and which are JSON */
    struct my_slot *slots;
    struct buffer text;
};

/* Makes room for the rows of a statement that has just been executed, with all of its columns as
 * the value. False when out of memory. my_row_end must follow in any case. */
bool my_row_begin(struct my_row *row, MYSQL_STMT *statement);
void my_row_end(struct my_row *row);

/* Reads a column of the value. */
cell_reader my_row_read;

/* The text of any column that is not NULL, until the next call. Empty when out of memory. */
covey_bytes my_row_text(struct my_row *row, size_t column);

bool my_field_is_json(const MYSQL_FIELD *field);
bool my_field_is_binary(const MYSQL_FIELD *field);

#endif
