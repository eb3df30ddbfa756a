/* Where a batch_query has its `IN (?)`, and what it compares with the keys there.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_MYSQL_IN_LIST_H
#define COVEY_SOURCE_MYSQL_IN_LIST_H

#include "source/key_parts.h"

/* Both are as they are written, but for their quotes. */
struct column_reference {
    covey_bytes table; /* empty if it is not given */
    covey_bytes name;
};

/* It points into the text. */
struct in_list {
    covey_bytes before; /* the question mark */
    covey_bytes after;  /* without a last semicolon */

    /* As in `name IN (?)` or `(a, b) IN (?)`. There are none if it is any other expression. */
    struct column_reference columns[MOST_KEY_PARTS];
    size_t column_count;
};

/* Gives COVEY_SOURCE_ERROR unless the only parameter is in an `IN (?)`. */
covey_status in_list_find(struct in_list *list, const char *text, bool has_backslash_escapes,
                          covey_error *error);

/* Whether a query has a LIMIT or a FETCH outside of its subqueries. */
bool query_has_limit(const char *text, bool has_backslash_escapes);

#endif
