#include "source/mysql_row.h"

#include "wire/json.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum { BINARY_CHARSET = 63 };

/* Anything but a long string fits, and is fetched at once. */
struct my_slot {
    union {
        char text[96];
        uint64_t integer;
        double real;
        float short_real;
    };
    unsigned long size;
    my_bool is_null;
};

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
bool my_field_is_json(const MYSQL_FIELD *field) {
    MARIADB_CONST_STRING format;
    return field->type == MYSQL_TYPE_JSON ||
           (mariadb_field_attr(&format, field, MARIADB_FIELD_ATTR_FORMAT_NAME) == 0 &&
            bytes_are(bytes_of(format.str, format.length), "json"));
}

/* Dates have the binary character set too. */
bool my_field_is_binary(const MYSQL_FIELD *field) {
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

static bool print_number(struct buffer *text, const MYSQL_FIELD *field,
                         const struct my_slot *slot) {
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

static bool fetch_long_text(struct my_row *row, size_t column) {
    unsigned long size = row->slots[column].size;
    if (!buffer_reserve(&row->text, size + 1))
        return false;
    MYSQL_BIND whole = {
        .buffer_type = MYSQL_TYPE_STRING, .buffer = row->text.data, .buffer_length = size + 1};
    row->text.size = size;
    return mysql_stmt_fetch_column(row->statement, &whole, (unsigned)column, 0) == 0;
}

static bool read_column(struct my_row *row, size_t column, struct cell *cell) {
    const MYSQL_FIELD *field = &mariadb_stmt_fetch_fields(row->statement)[column];
    const struct my_slot *slot = &row->slots[column];
    *cell = (struct cell){.type = CELL_NULL};
    if (slot->is_null)
        return true;
    buffer_reset(&row->text);
    bool is_number = print_number(&row->text, field, slot);
    cell->type = is_number ? CELL_JSON : my_field_is_binary(field) ? CELL_BINARY : CELL_TEXT;
    if (!is_number && slot->size < sizeof slot->text) {
        cell->value = bytes_of(slot->text, slot->size);
        return true;
    }
    bool whole = is_number ? !row->text.failed : fetch_long_text(row, column);
    cell->value = buffer_bytes(&row->text);
    return whole;
}

bool my_row_read(void *context, size_t column, struct cell *cell) {
    struct my_row *row = context;
    bool whole = read_column(row, row->first + column, cell);
    cell->name = covey_text(row->shape[column].name);
    if (cell->type != CELL_NULL && my_field_is_json(&row->shape[column]))
        cell->type = CELL_JSON;
    return whole;
}

covey_bytes my_row_text(struct my_row *row, size_t column) {
    struct cell cell;
    return read_column(row, column, &cell) ? cell.value : bytes_of(NULL, 0);
}

bool my_row_begin(struct my_row *row, MYSQL_STMT *statement) {
    size_t columns = mysql_stmt_field_count(statement);
    const MYSQL_FIELD *fields = mariadb_stmt_fetch_fields(statement);
    *row = (struct my_row){.statement = statement,
                           .columns = columns,
                           .shape = fields,
                           .slots = calloc(columns, sizeof *row->slots)};
    MYSQL_BIND *bindings = row->slots ? calloc(columns, sizeof *bindings) : NULL;
    for (size_t i = 0; bindings && i < columns; i++) {
        bindings[i] = (MYSQL_BIND){.buffer_type = type_to_fetch(fields[i].type),
                                   .buffer = row->slots[i].text,
                                   .buffer_length = sizeof row->slots[i].text - 1,
                                   .length = &row->slots[i].size,
                                   .is_null = &row->slots[i].is_null};
        bindings[i].is_unsigned = (my_bool)((fields[i].flags & UNSIGNED_FLAG) != 0);
    }
    bool is_bound = bindings && !mysql_stmt_bind_result(statement, bindings);
    free(bindings);
    return is_bound;
}

void my_row_end(struct my_row *row) {
    buffer_free(&row->text);
    free(row->slots);
}
