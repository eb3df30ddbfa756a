/* Taking new connections. Private to src/http.
 *
 * A newcomer may be a health check, so it is never turned away: when every place is taken, another
 * connection is displaced. libmicrohttpd's own accepting would drop the newcomer, and spins when
 * descriptors run out. */
#ifndef COVEY_HTTP_ACCEPTOR_H
#define COVEY_HTTP_ACCEPTOR_H

#include "http/context.h"

/* The displaced are open until libmicrohttpd's next run, so it may have this many too many. */
enum { ACCEPTS_AT_ONCE = 64 };

struct acceptor {
    int listener;
    micros paused_until;
    bool has_freed_descriptor; /* and has accepted nothing since */
};

/* Call it when the listener is readable, and there is no pause. */
void acceptor_run(struct acceptor *acceptor, struct http_context *context, micros now);

#endif
