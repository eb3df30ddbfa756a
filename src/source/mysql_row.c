#include "source/mysql_row.h"

#include "source/row.h"
#include "wire/json.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum { BINARY_CHARSET = 63 };

/* Anything but a long string fits, and is fetched at once. */
struct slot {
    union {
        char text[96];
        uint64_t integer;
        double real;
        float short_real;
    };
    unsigned long size;
    my_bool is_null;
};

struct row {
    MYSQL_STMT *statement;
    const MYSQL_FIELD *fields;
    MYSQL_BIND *bindings;
    struct slot *slots;
    struct buffer text;
};

static const char *column_name(void *statement, size_t column) {
    return mariadb_stmt_fetch_fields(statement)[column].name;
}

covey_status my_check_columns(MYSQL_STMT *statement, covey_error *error) {
    return row_check_columns(mysql_stmt_field_count(statement), column_name, statement, error);
}

/* Numbers are not left for the connector to print: it pads ZEROFILL ones and rounds reals. */
static enum enum_field_types type_to_fetch(enum enum_field_types type) {
    switch (type) {
    case MYSQL_TYPE_TINY:
    case MYSQL_TYPE_SHORT:
    case MYSQL_TYPE_INT24:
    case MYSQL_TYPE_LONG:
    case MYSQL_TYPE_LONGLONG:
    case MYSQL_TYPE_YEAR:
        return MYSQL_TYPE_LONGLONG;
    case MYSQL_TYPE_FLOAT:
    case MYSQL_TYPE_DOUBLE:
        return type;
    default:
        return MYSQL_TYPE_STRING;
    }
}

/* MariaDB keeps JSON as text, and marks it in the field's extended metadata. */
static bool is_json(const MYSQL_FIELD *field) {
    MARIADB_CONST_STRING format;
    return field->type == MYSQL_TYPE_JSON ||
           (mariadb_field_attr(&format, field, MARIADB_FIELD_ATTR_FORMAT_NAME) == 0 &&
            bytes_are(bytes_of(format.str, format.length), "json"));
}

/* Dates have the binary character set too. */
static bool is_binary(const MYSQL_FIELD *field) {
    return field->charsetnr == BINARY_CHARSET &&
           (field->type == MYSQL_TYPE_VARCHAR || field->type >= MYSQL_TYPE_TINY_BLOB);
}

/* The double with the fewest digits that is this float: 0.1, and not 0.10000000149. */
static double widen(float real) {
    char text[32];
    for (int digits = 6; digits <= 9; digits++) {
        snprintf(text, sizeof text, "%.*g", digits, (double)real);
        if (strtof(text, NULL) == real)
            break;
    }
    return strtod(text, NULL);
}

static bool print_number(struct buffer *text, const MYSQL_FIELD *field, const struct slot *slot) {
    if (field->type == MYSQL_TYPE_BIT) {
        uint64_t bits = 0;
        for (size_t i = 0; i < LESSER(slot->size, sizeof bits); i++)
            bits = bits << 8 | (uint8_t)slot->text[i];
        buffer_print(text, "%" PRIu64, bits);
    } else if (field->type == MYSQL_TYPE_NEWDECIMAL) {
        const char *digits = slot->text;
        while (digits[0] == '0' && isdigit((unsigned char)digits[1]))
            digits++;
        buffer_print(text, "%s", digits);
    } else if (field->type == MYSQL_TYPE_FLOAT || field->type == MYSQL_TYPE_DOUBLE) {
        json_put_double(text,
                        field->type == MYSQL_TYPE_FLOAT ? widen(slot->short_real) : slot->real);
    } else if (type_to_fetch(field->type) != MYSQL_TYPE_LONGLONG) {
        return false;
    } else if (field->flags & UNSIGNED_FLAG) {
        buffer_print(text, "%" PRIu64, slot->integer);
    } else {
        buffer_print(text, "%" PRId64, (int64_t)slot->integer);
    }
    return true;
}

static bool fetch_long_text(struct row *row, size_t column) {
    unsigned long size = row->slots[column].size;
    if (!buffer_reserve(&row->text, size + 1))
        return false;
    MYSQL_BIND whole = {
        .buffer_type = MYSQL_TYPE_STRING, .buffer = row->text.data, .buffer_length = size + 1};
    row->text.size = size;
    return mysql_stmt_fetch_column(row->statement, &whole, (unsigned)column, 0) == 0;
}

static bool read_cell(void *context, size_t column, struct cell *cell) {
    struct row *row = context;
    const MYSQL_FIELD *field = &row->fields[column];
    const struct slot *slot = &row->slots[column];
    *cell = (struct cell){.name = covey_text(field->name), .type = CELL_NULL};
    if (slot->is_null)
        return true;
    buffer_reset(&row->text);
    bool is_number = print_number(&row->text, field, slot);
    cell->type = is_number || is_json(field) ? CELL_JSON
                 : is_binary(field)          ? CELL_BINARY
                                             : CELL_TEXT;
    if (!is_number && slot->size < sizeof slot->text) {
        cell->value = bytes_of(slot->text, slot->size);
        return true;
    }
    bool whole = is_number ? !row->text.failed : fetch_long_text(row, column);
    cell->value = buffer_bytes(&row->text);
    return whole;
}

static bool fetch(struct row *row, size_t columns) {
    for (size_t i = 0; i < columns; i++) {
        row->bindings[i] = (MYSQL_BIND){.buffer_type = type_to_fetch(row->fields[i].type),
                                        .buffer = row->slots[i].text,
                                        .buffer_length = sizeof row->slots[i].text - 1,
                                        .length = &row->slots[i].size,
                                        .is_null = &row->slots[i].is_null};
        row->bindings[i].is_unsigned = (my_bool)((row->fields[i].flags & UNSIGNED_FLAG) != 0);
    }
    if (mysql_stmt_bind_result(row->statement, row->bindings))
        return false;
    int fetched = mysql_stmt_fetch(row->statement);
    return fetched == 0 || fetched == MYSQL_DATA_TRUNCATED;
}

void my_give_rows(MYSQL_STMT *statement, struct rows *rows) {
    covey_load *load = rows->job->loads[0];
    size_t columns = mysql_stmt_field_count(statement);
    struct row row = {.statement = statement,
                      .fields = mariadb_stmt_fetch_fields(statement),
                      .bindings = calloc(columns, sizeof *row.bindings),
                      .slots = calloc(columns, sizeof *row.slots)};
    if (!row.bindings || !row.slots)
        load_fail(load, COVEY_OVERLOADED, "out of memory");
    else
        for (size_t i = 0; i < mysql_stmt_num_rows(statement) && fetch(&row, columns); i++)
            rows_add(rows, 0, columns, read_cell, &row);
    buffer_free(&row.text);
    free(row.bindings);
    free(row.slots);
}
