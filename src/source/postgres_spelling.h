/* How notifications spell keys. `007` and `7` find the same row, but only `7` is ever announced, so
 * only that one may be kept.
 *
 * A payload has each column as its cast to text. That is not how clients write every type, so a
 * payload stands for these forms of a part too:
 *
 *   \x00ff         the two bytes       true, false   t, f
 *   10.0.0.1/32    10.0.0.1            7.50          7.5
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_SPELLING_H
#define COVEY_SOURCE_POSTGRES_SPELLING_H

#include "source/key_parts.h"

#include <libpq-fe.h>

/* Sets what the cast to text depends on, as the triggers of conf/notify.sql do. */
#define SPELLING_SETTINGS                                                                          \
    "SELECT pg_catalog.set_config(name, value, true) FROM (VALUES ('TimeZone', 'UTC'), "           \
    "('DateStyle', 'ISO'), ('IntervalStyle', 'postgres'), ('extra_float_digits', '1'), "           \
    "('bytea_output', 'hex')) AS settings(name, value)"

/* Calls `take` for each key that the payload stands for. False when out of memory. */
bool spelling_expand(const struct source_settings *settings, covey_bytes payload,
                     void (*take)(void *context, covey_bytes key), void *context);

/* Whether only the server can spell the keys of the query that has this description. */
bool spelling_needs_server(const PGresult *description);

/* Whether a change of the key's row is announced as that key. `spelt` is a row with the server's
 * text for each part, or NULL if that is not needed. */
bool spelling_is_announced(const struct source_settings *settings, covey_bytes key,
                           const PGresult *description, const PGresult *spelt);

#endif
