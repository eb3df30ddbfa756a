#include "http/tracker.h"

#include "base/bytes.h"

#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

/* docs/http.md states these. */
#define PHASE_TIME (30 * SECOND)
#define TIME_FOR_A_BYTE (SECOND / 500)
#define MOST_TIME_AHEAD (60 * SECOND) /* or a fast start would pay for hours of trickling */
#define GRACE (100 * MILLISECOND)

enum { EVENTS_AT_ONCE = 256, TRANSFERS_COUNT_LESS = 4 };

struct tracker {
    size_t count;
    struct {
        size_t count;
        struct timers deadlines;
    } phases[PHASE_SERVING];
    int epoll;         /* tells, once, of each client that stops sending */
    struct list ended; /* those of them that libmicrohttpd is reading from */
};

#define TRACKED_AT(timer) OWNER_OF(timer, struct tracked, deadline)

static bool is_reading(enum phase phase) {
    return phase < PHASE_RESPONSE;
}

struct tracker *tracker_new(void) {
    struct tracker *tracker = malloc(sizeof *tracker);
    if (!tracker)
        return NULL;
    *tracker = (struct tracker){.epoll = epoll_create1(EPOLL_CLOEXEC)};
    list_init(&tracker->ended);
    if (tracker->epoll >= 0)
        return tracker;
    free(tracker);
    return NULL;
}

void tracker_destroy(struct tracker *tracker) {
    if (tracker)
        close(tracker->epoll);
    free(tracker);
}

void tracker_enter(struct tracker *tracker, struct tracked *tracked, enum phase phase, micros now) {
    if (tracked->phase == PHASE_DROPPED)
        return;
    if (tracked->phase < PHASE_SERVING) {
        timers_remove(&tracker->phases[tracked->phase].deadlines, &tracked->deadline);
        tracker->phases[tracked->phase].count--;
    }
    tracked->phase = phase;
    tracked->since = now;
    if (phase < PHASE_SERVING) {
        timers_add(&tracker->phases[phase].deadlines, &tracked->deadline, now + PHASE_TIME);
        tracker->phases[phase].count++;
    }
    tracker->count -= phase == PHASE_DROPPED;
    list_remove(&tracked->in_ended);
    if (tracked->has_ended && is_reading(phase))
        list_append(&tracker->ended, &tracked->in_ended);
}

/* If the socket cannot be watched, the deadlines still end it. */
void tracker_add(struct tracker *tracker, struct tracked *tracked, int socket, micros now) {
    *tracked = (struct tracked){.socket = socket, .phase = PHASE_SERVING};
    list_init(&tracked->in_ended);
    tracker->count++;
    tracker_enter(tracker, tracked, PHASE_NEW, now);
    epoll_ctl(tracker->epoll, EPOLL_CTL_ADD, socket,
              &(struct epoll_event){.events = EPOLLRDHUP | EPOLLONESHOT, .data.ptr = tracked});
}

/* Closing would not end the watch while a forked child of the host program has the socket too. */
void tracker_remove(struct tracker *tracker, struct tracked *tracked) {
    tracker_enter(tracker, tracked, PHASE_DROPPED, 0);
    epoll_ctl(tracker->epoll, EPOLL_CTL_DEL, tracked->socket, NULL);
}

size_t tracker_count(const struct tracker *tracker) {
    return tracker->count;
}

void tracker_credit(struct tracker *tracker, struct tracked *tracked, size_t bytes, micros now) {
    if (tracked->phase != PHASE_BODY)
        return;
    struct timers *deadlines = &tracker->phases[PHASE_BODY].deadlines;
    micros due = tracked->deadline.due + (micros)bytes * TIME_FOR_A_BYTE;
    timers_remove(deadlines, &tracked->deadline);
    timers_add(deadlines, &tracked->deadline, LESSER(due, now + MOST_TIME_AHEAD));
}

/* The one that is furthest behind in the phase that has most, so that a flood of one kind displaces
 * its own kind. Transfers count for less, since to cut one short fails a request. */
struct tracked *tracker_most_expendable(const struct tracker *tracker) {
    struct tracked *chosen = NULL;
    size_t most = 0;
    for (enum phase phase = 0; phase < PHASE_SERVING; phase++) {
        size_t weight =
            tracker->phases[phase].count * (phase < PHASE_BODY ? TRANSFERS_COUNT_LESS : 1);
        if (weight > most) {
            most = weight;
            chosen = TRACKED_AT(tracker->phases[phase].deadlines.first);
        }
    }
    return chosen;
}

/* The newest body has earned the least time, so waiting for that one could go on for ever. */
bool tracked_may_be_displaced(const struct tracked *tracked, micros now) {
    return tracked->phase == PHASE_BODY || now >= tracked->since + GRACE;
}

void tracker_drop(struct tracker *tracker, struct tracked *tracked) {
    tracker_enter(tracker, tracked, PHASE_DROPPED, 0);
    shutdown(tracked->socket, SHUT_RDWR);
}

int tracker_descriptor(const struct tracker *tracker) {
    return tracker->epoll;
}

/* A response's deadline only gives its rank: libmicrohttpd does not tell how much has been sent. */
micros tracker_alarm(const struct tracker *tracker) {
    micros alarm = NEVER;
    for (enum phase phase = 0; is_reading(phase); phase++)
        alarm = LESSER(alarm, timers_next(&tracker->phases[phase].deadlines));
    return alarm;
}

static void note_ends(struct tracker *tracker) {
    struct epoll_event events[EVENTS_AT_ONCE];
    int count = epoll_wait(tracker->epoll, events, EVENTS_AT_ONCE, 0);
    for (int i = 0; i < count; i++) {
        struct tracked *tracked = events[i].data.ptr;
        tracked->has_ended = true;
        if (is_reading(tracked->phase))
            list_append(&tracker->ended, &tracked->in_ended);
    }
}

/* libmicrohttpd's epoll is edge-triggered, and after a short read it waits for the next edge. An
 * end that came together with the last data brings none, but a shutdown does. */
static void repeat_ends(struct tracker *tracker) {
    LIST_EACH (at, &tracker->ended) {
        int socket = OWNER_OF(at, struct tracked, in_ended)->socket;
        if (recv(socket, &(char){0}, 1, MSG_PEEK | MSG_DONTWAIT) <= 0) {
            shutdown(socket, SHUT_RD);
            list_remove(at);
        }
    }
}

void tracker_run(struct tracker *tracker, bool is_readable, micros now) {
    if (is_readable)
        note_ends(tracker);
    repeat_ends(tracker);
    for (enum phase phase = 0; is_reading(phase); phase++) {
        for (struct timer *due; (due = timers_due(&tracker->phases[phase].deadlines, now));)
            tracker_drop(tracker, TRACKED_AT(due));
    }
}
