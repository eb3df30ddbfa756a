/* PostgreSQL's types, and reading a row of them.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_ROW_H
#define COVEY_SOURCE_POSTGRES_ROW_H

#include "source/row.h"

#include <libpq-fe.h>

/* From pg_type.dat. The numbers of the built-in types never change. */
enum {
    TYPE_BOOL = 16,
    TYPE_BYTEA = 17,
    TYPE_INT8 = 20,
    TYPE_INT2 = 21,
    TYPE_INT4 = 23,
    TYPE_TEXT = 25,
    TYPE_OID = 26,
    TYPE_JSON = 114,
    TYPE_FLOAT4 = 700,
    TYPE_FLOAT8 = 701,
    TYPE_BYTEA_ARRAY = 1001,
    TYPE_VARCHAR = 1043,
    TYPE_NUMERIC = 1700,
    TYPE_UUID = 2950,
    TYPE_JSONB = 3802,
};

/* rows_add for the last columns of `values`: as many as `description` has, under its names. */
void postgres_add_row(struct rows *rows, size_t index, const PGresult *description,
                      const PGresult *values);

#endif
