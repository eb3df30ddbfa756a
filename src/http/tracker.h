/* What each connection is doing, and for how long it may. Private to src/http.
 *
 * libmicrohttpd only times silence, so a byte now and then would keep a connection for ever, and it
 * can miss that a client has closed. Both are put right here, by shutting the socket down: that
 * makes libmicrohttpd look at it and close it in its next run. */
#ifndef COVEY_HTTP_TRACKER_H
#define COVEY_HTTP_TRACKER_H

#include "base/list.h"
#include "base/timers.h"

enum phase {
    /* In these the gateway waits for the client. */
    PHASE_NEW,      /* until the head of the first request is whole */
    PHASE_IDLE,     /* from a response until the next head is whole */
    PHASE_BODY,     /* until the body is whole */
    PHASE_RESPONSE, /* until the response has been sent */

    PHASE_SERVING, /* the client waits for the node; waiting.c bounds that */
    PHASE_DROPPED, /* for good */
};

/* tracker.c writes all of it. */
struct tracked {
    int socket;
    enum phase phase;
    micros since;
    struct timer deadline;
    bool has_ended; /* the client will send no more */
    struct list in_ended;
};

struct tracker;

/* NULL when out of descriptors or memory. */
struct tracker *tracker_new(void);
void tracker_destroy(struct tracker *tracker); /* takes NULL */

/* Remove a connection before its socket is closed. */
void tracker_add(struct tracker *tracker, struct tracked *tracked, int socket, micros now);
void tracker_remove(struct tracker *tracker, struct tracked *tracked);
/* Without those that have been dropped. */
size_t tracker_count(const struct tracker *tracker);

void tracker_enter(struct tracker *tracker, struct tracked *tracked, enum phase phase, micros now);
/* A piece of a body has come, which earns time for the rest. */
void tracker_credit(struct tracker *tracker, struct tracked *tracked, size_t bytes, micros now);

/* The connection that should be the next to give up its place, or NULL if all are being served. */
struct tracked *tracker_most_expendable(const struct tracker *tracker);
/* False until its client has had a moment in which to act. */
bool tracked_may_be_displaced(const struct tracked *tracked, micros now);
void tracker_drop(struct tracker *tracker, struct tracked *tracked);

/* Wake when the descriptor is readable, or the alarm has come. */
int tracker_descriptor(const struct tracker *tracker);
micros tracker_alarm(const struct tracker *tracker);
/* Call it after each run of libmicrohttpd. Ends the connections that are overdue, and those whose
 * clients have closed and have nothing left to be answered. */
void tracker_run(struct tracker *tracker, bool is_readable, micros now);

#endif
