/* One thread's connections to an http source's servers, through libcurl.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_HTTP_CLIENT_H
#define COVEY_SOURCE_HTTP_CLIENT_H

#include "source/http_response.h"
#include "source/kind.h"

struct http_client;

/* NULL when out of memory. */
struct http_client *http_client_new(const struct source_settings *settings);
void http_client_destroy(struct http_client *client);

struct http_request {
    const char *url;
    bool has_source_headers;
    char *condition; /* one more header, unless it is NULL or empty */
    size_t max_value;
};

/* Makes a GET, and follows no redirect. It frees what `response` held before; the caller frees the
 * last one. Gives COVEY_UNAVAILABLE if the server cannot be reached, and COVEY_TIMEOUT if the job
 * is over. */
covey_status http_client_get(struct http_client *client, const struct job *job,
                             const struct http_request *request, struct http_response *response,
                             covey_error *error);

/* The absolute URL in the last response's Location, or NULL. It lasts until the next request. */
const char *http_client_location(struct http_client *client);

/* Finds out whether the source's server can be reached, and loads nothing. */
covey_status http_probe(const struct job *job, covey_error *error);

#endif
