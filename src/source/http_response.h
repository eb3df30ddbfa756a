/* A response, put together from what libcurl hands over. libcurl takes a connection that closes in
 * the headers, or a gzip stream that stops short, for a whole response, so both are checked here.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_HTTP_RESPONSE_H
#define COVEY_SOURCE_HTTP_RESPONSE_H

#include "base/buffer.h"
#include "base/clock.h"

/* Set `max_value` and `requested_at`, and zero the rest. */
struct http_response {
    size_t max_value;
    micros requested_at;

    int code;             /* 0 until the status line has come */
    struct buffer fields; /* for http_fields.h; without trailers and those of a 1xx */
    bool has_fields;      /* all of them */
    struct buffer body;
    bool is_too_large; /* its body has been given up */

    /* Set by response_stamp. Both are the same moment. */
    micros received_at;
    micros wall_time; /* since 1970 */
};

static inline bool response_is_value(const struct http_response *response) {
    return response->code == 200 || response->code == 203 || response->code == 204;
}

static inline bool response_is_not_found(const struct http_response *response) {
    return response->code == 404 || response->code == 410;
}

static inline bool response_is_redirect(const struct http_response *response) {
    return response->code / 100 == 3 && response->code != 304;
}

static inline covey_bytes response_fields(const struct http_response *response) {
    return buffer_bytes(&response->fields);
}

/* These two return false to end the transfer. */
bool response_add_line(struct http_response *response, covey_bytes line);
bool response_add_body(struct http_response *response, covey_bytes part);

/* After any transfer. */
void response_stamp(struct http_response *response);

/* After a transfer that has succeeded, or that the calls above have ended. Fails unless the
 * response is whole or too large, and decodes its body. */
covey_status response_finish(struct http_response *response, covey_error *error);

/* Its Date, or else when it came, in seconds since 1970. */
int64_t response_date(const struct http_response *response);

void response_free(struct http_response *response);

#endif
