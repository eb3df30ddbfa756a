#include "http/acceptor.h"

#include "http/places.h"
#include "http/waiting.h"

#include <errno.h>

#define PAUSE_FOR_A_PLACE (10 * MILLISECOND)
#define PAUSE_AFTER_FAILURE (100 * MILLISECOND)

enum { FEWEST_WORTH_DISPLACING = 8 };

static void displace(struct http_context *context, struct tracked *tracked) {
    tracker_drop(context->tracker, tracked);
    service_count(context->service, NODE_HTTP_DISPLACED, 1);
}

/* For a newcomer, when `next` may not be displaced yet. Busy clients never stay idle for long
 * enough, so their responses close their connections, and all take turns. */
static void wait_for_place(struct acceptor *acceptor, struct http_context *context,
                           const struct tracked *next, micros now) {
    context->is_crowded = !next || next->phase != PHASE_NEW;
    acceptor->paused_until = now + PAUSE_FOR_A_PLACE;
}

/* The rest of the node has more descriptors than were left for it, and may take this one too. Then
 * there is a pause before the next, and the last few connections are kept. */
static void free_descriptor(struct acceptor *acceptor, struct http_context *context, micros now) {
    struct tracked *next = tracker_most_expendable(context->tracker);
    if (acceptor->has_freed_descriptor ||
        tracker_count(context->tracker) <= FEWEST_WORTH_DISPLACING) {
        acceptor->has_freed_descriptor = false;
        acceptor->paused_until = now + PAUSE_AFTER_FAILURE;
    } else if (next && tracked_may_be_displaced(next, now)) {
        acceptor->has_freed_descriptor = true;
        displace(context, next);
    } else {
        if (!next)
            waiting_displace_get(context->waiting);
        wait_for_place(acceptor, context, next, now);
    }
}

/* False if there is no use in trying another now. Only for the first is it known that somebody is
 * waiting: accept() runs out of descriptors before it looks. */
static bool accept_one(struct acceptor *acceptor, struct http_context *context, bool is_full,
                       bool is_first, micros now) {
    struct tracked *next = is_full ? tracker_most_expendable(context->tracker) : NULL;
    if (is_full && !(next && tracked_may_be_displaced(next, now))) {
        if (is_first)
            wait_for_place(acceptor, context, next, now);
        return false;
    }
    struct sockaddr_storage address;
    socklen_t size = sizeof address;
    int socket = accept4(acceptor->listener, (struct sockaddr *)&address, &size,
                         SOCK_CLOEXEC | SOCK_NONBLOCK);
    if (socket >= 0) {
        acceptor->has_freed_descriptor = false;
        if (next)
            displace(context, next);
        MHD_add_connection(context->daemon, socket, (struct sockaddr *)&address, size);
    } else if (is_first && (errno == EMFILE || errno == ENFILE)) {
        free_descriptor(acceptor, context, now);
    } else if (is_first && errno != EAGAIN && errno != ECONNABORTED) {
        acceptor->paused_until = now + PAUSE_AFTER_FAILURE;
    }
    return socket >= 0;
}

void acceptor_run(struct acceptor *acceptor, struct http_context *context, micros now) {
    size_t places = places_now().connections;
    /* Few enough that the displaced leave the rest of the node its descriptors. */
    size_t most = LESSER(ACCEPTS_AT_ONCE, places / 32 + 1);
    for (size_t i = 0; i < most; i++) {
        bool is_full = tracker_count(context->tracker) >= places;
        if (!accept_one(acceptor, context, is_full, i == 0, now))
            return;
    }
}
