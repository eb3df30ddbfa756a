/* What a query's text tells: where a batch_query has its `IN (?)` and what it compares with the
 * keys there, whether it has a LIMIT, and how it uses the key.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_MYSQL_IN_LIST_H
#define COVEY_SOURCE_MYSQL_IN_LIST_H

#include "source/key_parts.h"

/* The names are as they are written, but for their quotes. */
struct column_reference {
    covey_bytes text;
    covey_bytes table; /* empty if it is not given */
    covey_bytes name;
};

/* It points into the text. */
struct in_list {
    covey_bytes before; /* the question mark, or with several columns all of `(a, b) IN (?` */
    covey_bytes after;  /* the question mark; without a last semicolon */

    /* As in `name IN (?)` or `(a, b) IN (?)`. There are none if it is any other expression. */
    struct column_reference columns[MOST_KEY_PARTS];
    size_t column_count;
};

/* Gives COVEY_SOURCE_ERROR unless the only parameter is in an `IN (?)`. */
covey_status in_list_find(struct in_list *list, const char *text, bool has_backslash_escapes,
                          covey_error *error);

enum query_limit { QUERY_UNLIMITED, QUERY_LIMITED, QUERY_OFFSET };

/* What a query has outside of its subqueries. */
enum query_limit query_limit_of(const char *text, bool has_backslash_escapes);

/* Whether each parameter is compared as it is, but for its case and padding. */
bool query_compares_whole_key(const char *text, bool has_backslash_escapes);

#endif
