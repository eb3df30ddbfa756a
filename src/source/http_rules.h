/* The parts of the http source that need no connection: URL templates, Cache-Control, and finding
 * secrets in error bodies.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_HTTP_RULES_H
#define COVEY_SOURCE_HTTP_RULES_H

#include "base/buffer.h"
#include "cache/load.h"
#include "source/settings.h"

/* Gives COVEY_BAD_REQUEST unless the URL has {key}, and only in its path or query. */
covey_status http_check_template(const char *template, covey_error *error);

/* Writes the key's URL, with a NUL after it. Refuses a key that would leave the path. */
covey_status http_fill_template(struct buffer *url, const char *template, covey_bytes key,
                                covey_error *error);

/* What a response's headers say of its lifetime, in seconds. Start with a zeroed one. */
struct freshness {
    bool forbidden;
    bool has_max_age;
    bool has_shared_max_age;
    int64_t max_age;
    int64_t shared_max_age;
    int64_t age;
    bool is_stale; /* in the Covey cluster that answered */
};

/* `line` is one header, with or without its line break. */
void freshness_read(struct freshness *freshness, covey_bytes line);

/* Sets the load's lifetime. */
void freshness_apply(const struct freshness *freshness, covey_load *load);

/* True if a server's text repeats part of the source's headers, credentials or query string. */
bool http_echoes_secret(const struct source_settings *settings, covey_bytes text);

#endif
