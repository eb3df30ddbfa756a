/* What the gateway's files share. Private to src/http.
 *
 * One thread runs libmicrohttpd and makes every call on it. All of the gateway's state belongs to
 * that thread, unless it says otherwise. */
#ifndef COVEY_HTTP_CONTEXT_H
#define COVEY_HTTP_CONTEXT_H

#include "http/settings.h"
#include "http/tracker.h"
#include "service/service.h"

#include <microhttpd.h>

enum { MOST_CONNECTIONS = 8192 }; /* docs/http.md states it */

enum direction { BODY_IN, BODY_OUT };

struct http_context {
    /* gateway.c sets these. */
    struct service *service;
    struct MHD_Daemon *daemon;
    bool node_has_keys;
    atomic_bool is_open; /* the node has started */
    atomic_bool stopping;

    /* What this pass's requests have caused. It is finished after the pass, so that misses travel
     * together. Any file adds to it, and gateway.c and steps.c set its time. */
    struct deferred_work work;
    struct http_settings_slot settings; /* settings.c */
    struct waiting *waiting;            /* private to waiting.c */
    struct tracker *tracker;            /* private to tracker.c */

    /* Responses are to close their connections. acceptor.c sets it, and gateway.c clears it. */
    bool is_crowded;

    /* exchange.c */
    size_t exchanges;
    size_t body_bytes[2]; /* by direction */

    /* tls.c */
    bool tls_waited; /* in this pass */
    uint64_t tls_idle_passes;
};

/* What is kept for a connection, from one request to the next. gateway.c makes it. */
struct http_connection {
    struct http_context *context;
    struct tracked tracked;             /* tracker.c */
    struct http_settings *tls_settings; /* tls.c */
    bool probed;                        /* waiting.c */
};

static inline int socket_of(struct MHD_Connection *connection) {
    return MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
}

#endif
