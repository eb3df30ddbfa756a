/* How notifications spell keys. `007` and `7` find the same row, but only `7` is ever announced, so
 * only that one may be kept.
 *
 * A payload has each column as its cast to text. That is not how clients write every type, so a
 * payload stands for these forms of a part too:
 *
 *   \x00ff         the two bytes       true, false   t, f
 *   10.0.0.1/32    10.0.0.1            7.50          7.5
 *
 * A whole key may also be spelt as the server prints it for clients, which a payload does not tell:
 * a `numeric` with its column's scale, and a time in the server's zone.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_SPELLING_H
#define COVEY_SOURCE_POSTGRES_SPELLING_H

#include "source/postgres_transaction.h"

/* Sets what the cast to text depends on, as the triggers of conf/notify.sql do. */
#define SPELLING_SETTINGS                                                                          \
    "SELECT pg_catalog.set_config(name, value, true) FROM (VALUES ('TimeZone', 'UTC'), "           \
    "('DateStyle', 'ISO'), ('IntervalStyle', 'postgres'), ('extra_float_digits', '1'), "           \
    "('bytea_output', 'hex')) AS settings(name, value)"

enum { MOST_ZONE_OFFSETS = 4 };

struct spelling {
    const struct source_settings *settings;
    bool has_scales;                /* the key may be `numeric` */
    int offsets[MOST_ZONE_OFFSETS]; /* in seconds: UTC's, and those of the server's zone */
    size_t offset_count;
};

covey_status spelling_ask(const struct job *job, PGconn *session, struct spelling *spelling,
                          covey_error *error);

typedef void key_taker(void *context, covey_bytes key);

/* Calls `take` for each key that the payload stands for. False when out of memory. */
bool spelling_expand(const struct spelling *spelling, covey_bytes payload, key_taker *take,
                     void *context);

/* Whether only the server can spell the keys of the query that has this description. */
bool spelling_needs_server(const PGresult *description);

/* Whether a change of the key's row is announced as that key. `spelt` is a row with the server's
 * text for each part, or NULL if that is not needed. */
bool spelling_is_announced(const struct spelling *spelling, covey_bytes key,
                           const PGresult *description, const PGresult *spelt);

#endif
