/* How a key becomes the parameters of an SQL query: whole, or split at `key_separator`.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_KEY_PARTS_H
#define COVEY_SOURCE_KEY_PARTS_H

#include "base/bytes.h"
#include "source/settings.h"

enum { MOST_KEY_PARTS = 16 };

struct key_parts {
    covey_bytes items[MOST_KEY_PARTS]; /* they point into the key */
    size_t count;
};

/* Gives COVEY_SOURCE_ERROR unless keys can fill the `count` parameters of the source's query.
 * `hint` says how the database writes a single one. */
covey_status key_check_parameters(const struct source_settings *settings, size_t count,
                                  const char *hint, covey_error *error);

/* Splits the key into a `count` of parts that key_check_parameters has accepted. The last takes the
 * rest. Gives COVEY_BAD_REQUEST if there are too few; `parts` then has those that there are. */
covey_status key_split(const struct source_settings *settings, covey_bytes key, size_t count,
                       struct key_parts *parts, covey_error *error);

/* True if `part` is exactly how some 64-bit integer is written. */
bool key_part_is_integer(covey_bytes part, long long *number);

#endif
