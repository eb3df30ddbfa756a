/* A connection's TLS: which certificate it has, and whether it is getting anywhere. Private to
 * src/http.
 *
 * Under epoll, libmicrohttpd holds a connection to be ready from the first byte of its handshake to
 * the last, and so never lets the thread sleep meanwhile. The bytes pass through here to tell that
 * from real work. */
#ifndef COVEY_HTTP_TLS_H
#define COVEY_HTTP_TLS_H

#include "http/context.h"

/* Both do nothing for a connection without TLS. */
void tls_begin(struct http_connection *state, struct MHD_Connection *connection);
void tls_end(struct http_connection *state);

/* Call it once for each pass. True if the last ones have only tried handshakes in vain. */
bool tls_is_only_waiting(struct http_context *context);

#endif
