/* The http source's URL: filling its template, and finding its secrets in a server's text.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_HTTP_URL_H
#define COVEY_SOURCE_HTTP_URL_H

#include "base/buffer.h"
#include "source/settings.h"

/* Gives COVEY_BAD_REQUEST unless the URL has {key} or {+key}, and only in its path or query. The
 * calls below take a template that has passed this. */
covey_status http_check_template(const char *template, covey_error *error);

/* Writes the key's URL, with a NUL after it. Refuses a key that would leave the path. */
covey_status http_fill_template(struct buffer *url, const char *template, covey_bytes key,
                                covey_error *error);

/* Writes the URL of the server's "/", with a NUL after it. */
void http_root_url(struct buffer *url, const char *template);

/* 0 if the URL is malformed. */
long http_port_of(const char *url);

/* Whether two URLs have the same scheme, host and port. False if either is malformed. */
bool http_same_origin(const char *first, const char *second);

/* True if a server's text repeats part of the source's headers, credentials or query string, or of
 * a long segment of its path. */
bool http_echoes_secret(const struct source_settings *settings, covey_bytes text);

#endif
