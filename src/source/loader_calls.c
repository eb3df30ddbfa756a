/* No id is used twice on a connection, so a late reply cannot be taken for another call's.
 *
 * A connection that is in doubt is retired: new calls get a new one, and it is closed when its last
 * call has ended. So nothing piles up for a loader that is frozen, and a name is looked up anew. */
#include "source/loader_calls.h"

#include "base/thread.h"
#include "source/loader_connection.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#define IDLE_TIME (60 * SECOND)
#define EXTRA_IDLE_TIME (10 * SECOND)
#define SWEEP_INTERVAL (5 * SECOND)

enum {
    /* An owner opens extra connections to keep each to a few calls, so that a load balancer can
     * spread them and a low high-water mark is not reached. All owners together have only so many,
     * for each takes four descriptors. */
    FEW_CALLS = 4,
    MOST_EXTRA_CONNECTIONS = 32,
    /* A ROUTER drops replies past its high-water mark, by default 1,000, and learns that there is
     * room again only after half of them have left. */
    MOST_CALLS = 256,
    REPLIES_AT_ONCE = 256,
    EVENTS_AT_ONCE = 64,
};

struct shared_connection {
    struct connection connection;
    const void *owner;
    struct list link;    /* in `all` */
    struct list pending; /* in the list of that name, or empty */
    struct list unsent;
    struct list sent; /* oldest first */
    struct keymap by_id;
    size_t call_count;
    size_t replies_due; /* to sent calls, even cancelled ones; a stray is not taken off */
    size_t strays;      /* replies with no id that was given out */
    zmq_msg_t stray;    /* the last of them */
    uint64_t last_id;
    micros last_reply;
    micros last_used;
    bool is_extra;
    bool is_retired;
};

struct loader_calls {
    void *zmq;
    int epoll;
    int connection_wakeup;
    struct list all;
    struct list pending; /* connections that may have something to do */
    size_t extra_count;
    struct timers timers;
    micros next_sweep;
    struct buffer request;
    struct reader reader;
};

#define CALL_AT(at) OWNER_OF(at, struct loader_call, link)
#define CONNECTION_AT(at) OWNER_OF(at, struct shared_connection, link)

static void mark_pending(struct loader_calls *calls, struct shared_connection *shared) {
    if (list_is_empty(&shared->pending))
        list_append(&calls->pending, &shared->pending);
}

static bool waits_for_thread(const struct shared_connection *shared) {
    return shared->connection.state == CONNECTION_RESOLVING ||
           shared->connection.state == CONNECTION_DIAGNOSING;
}

static void retire(struct loader_calls *calls, struct shared_connection *shared) {
    shared->is_retired = true;
    mark_pending(calls, shared);
}

static struct shared_connection *find_least_busy(struct loader_calls *calls,
                                                 const struct loader_call *call) {
    struct shared_connection *best = NULL;
    LIST_EACH (at, &calls->all) {
        struct shared_connection *shared = CONNECTION_AT(at);
        if (shared->owner == call->owner && !shared->is_retired &&
            (!best || shared->call_count < best->call_count) &&
            strcmp(shared->connection.endpoint.text, call->endpoint) == 0)
            best = shared;
    }
    return best;
}

static struct shared_connection *connection_for(struct loader_calls *calls,
                                                const struct loader_call *call) {
    struct shared_connection *best = find_least_busy(calls, call);
    bool has_spare = calls->extra_count < MOST_EXTRA_CONNECTIONS;
    if (best && best->call_count < (has_spare ? FEW_CALLS : MOST_CALLS))
        return best;
    struct shared_connection *shared = malloc(sizeof *shared);
    if (!shared)
        return NULL;
    *shared = (struct shared_connection){.connection = {.zmq = calls->zmq,
                                                        .epoll = calls->epoll,
                                                        .wakeup = calls->connection_wakeup,
                                                        .credentials = *call->credentials},
                                         .owner = call->owner,
                                         .is_extra = best != NULL};
    calls->extra_count += shared->is_extra;
    zmq_msg_init(&shared->stray);
    struct endpoint *endpoint = &shared->connection.endpoint;
    snprintf(endpoint->text, sizeof endpoint->text, "%s", call->endpoint);
    list_init(&shared->pending);
    list_init(&shared->unsent);
    list_init(&shared->sent);
    list_append(&calls->all, &shared->link);
    return shared;
}

static void connection_free(struct loader_calls *calls, struct shared_connection *shared) {
    calls->extra_count -= shared->is_extra;
    zmq_msg_close(&shared->stray);
    connection_close(&shared->connection);
    list_remove(&shared->link);
    list_remove(&shared->pending);
    free(shared);
}

bool loader_call_start(struct loader_calls *calls, struct loader_call *call) {
    struct shared_connection *shared = connection_for(calls, call);
    if (!shared)
        return false;
    call->connection = shared;
    call->by_id = (struct keyed){0};
    shared->call_count++;
    shared->last_used = clock_now();
    list_append(&shared->unsent, &call->link);
    timers_add(&calls->timers, &call->timer, call->connect_by);
    mark_pending(calls, shared);
    return true;
}

void loader_call_cancel(struct loader_calls *calls, struct loader_call *call) {
    struct shared_connection *shared = call->connection;
    if (call->by_id.hash)
        keymap_remove(&shared->by_id, &call->by_id);
    list_remove(&call->link);
    timers_remove(&calls->timers, &call->timer);
    if (--shared->call_count == 0 && shared->is_retired)
        mark_pending(calls, shared);
}

void loader_calls_disconnect(struct loader_calls *calls, const void *owner) {
    LIST_EACH (at, &calls->all) {
        if (CONNECTION_AT(at)->owner == owner)
            retire(calls, CONNECTION_AT(at));
    }
}

static void end_call(struct loader_calls *calls, struct loader_call *call,
                     const struct reply *reply, const covey_error *error) {
    loader_call_cancel(calls, call);
    call->end(call, reply, error);
}

static void end_for_lack_of_memory(struct loader_call *call) {
    covey_error error;
    error_format(&error, COVEY_OVERLOADED, "out of memory");
    call->end(call, NULL, &error);
}

static void send_calls(struct loader_calls *calls, struct shared_connection *shared) {
    while (shared->connection.state == CONNECTION_UP && !list_is_empty(&shared->unsent)) {
        struct loader_call *call = CALL_AT(shared->unsent.next);
        buffer_reset(&calls->request);
        call->encode(call, shared->last_id + 1, &calls->request);
        if (calls->request.failed) {
            loader_call_cancel(calls, call);
            end_for_lack_of_memory(call);
        } else if (connection_send(&shared->connection, buffer_bytes(&calls->request))) {
            call->by_id.hash = ++shared->last_id;
            call->sent = clock_now();
            shared->replies_due++;
            keymap_add(&shared->by_id, &call->by_id);
            list_remove(&call->link);
            list_append(&shared->sent, &call->link);
            timers_remove(&calls->timers, &call->timer);
            timers_add(&calls->timers, &call->timer, call->deadline);
        }
    }
}

static covey_status decode(struct loader_calls *calls, zmq_msg_t *frame, struct reply *reply,
                           covey_error *error) {
    covey_bytes bytes = bytes_of(zmq_msg_data(frame), zmq_msg_size(frame));
    covey_status status = reply_decode(&calls->reader, bytes, reply, error);
    if (status == COVEY_OK || status == COVEY_OVERLOADED)
        return status;
    return FAIL(error, COVEY_SOURCE_ERROR, "sent a malformed reply: %s", error->message);
}

/* Once every other reply has come, the calls that are left are those that the strays were for. A
 * stray can only fail a call: no value is accepted without the right id. */
static void assign_strays(struct loader_calls *calls, struct shared_connection *shared) {
    struct reply reply;
    covey_error error;
    error_format(&error, COVEY_SOURCE_ERROR,
                 "sent several replies that were malformed or did not have a request's id");
    bool has_reply =
        shared->strays == 1 && decode(calls, &shared->stray, &reply, &error) == COVEY_OK;
    shared->strays = shared->replies_due = 0;
    while (!list_is_empty(&shared->sent))
        end_call(calls, CALL_AT(shared->sent.next), has_reply ? &reply : NULL, &error);
}

static void take_reply(struct loader_calls *calls, struct shared_connection *shared,
                       zmq_msg_t *frame) {
    struct reply reply;
    covey_error error;
    if (decode(calls, frame, &reply, &error) == COVEY_OK && reply.has_id && reply.id > 0 &&
        reply.id <= shared->last_id) {
        struct keyed *found = keymap_find(&shared->by_id, reply.id, (covey_bytes){0});
        shared->last_reply = clock_now();
        if (found || shared->replies_due > shared->by_id.count) /* or else it came twice */
            shared->replies_due--;
        if (found)
            end_call(calls, OWNER_OF(found, struct loader_call, by_id), &reply, NULL);
    } else {
        shared->is_retired = true;
        shared->strays++;
        zmq_msg_move(&shared->stray, frame);
    }
    if (shared->strays > 0 && shared->strays >= shared->replies_due)
        assign_strays(calls, shared);
}

/* True if there are no more. */
static bool receive_replies(struct loader_calls *calls, struct shared_connection *shared) {
    zmq_msg_t frame;
    zmq_msg_init(&frame);
    int count = 0;
    for (; count < REPLIES_AT_ONCE && connection_receive(&shared->connection, &frame); count++)
        take_reply(calls, shared, &frame);
    zmq_msg_close(&frame);
    return count < REPLIES_AT_ONCE;
}

static void fail_calls(struct loader_calls *calls, struct shared_connection *shared) {
    const covey_error *fault = &shared->connection.fault;
    covey_error lost;
    error_format(&lost, fault->status, "%s during a load", fault->message);
    while (!list_is_empty(&shared->sent))
        end_call(calls, CALL_AT(shared->sent.next), NULL, &lost);
    while (!list_is_empty(&shared->unsent)) {
        struct loader_call *call = CALL_AT(shared->unsent.next);
        loader_call_cancel(calls, call);
        if (shared->last_id == 0) /* or else it worked once, and the loader may be back already */
            call->end(call, NULL, fault);
        else if (!loader_call_start(calls, call))
            end_for_lack_of_memory(call);
    }
}

static void serve(struct loader_calls *calls, struct shared_connection *shared) {
    connection_advance(&shared->connection);
    send_calls(calls, shared);
    bool has_failed = shared->connection.state == CONNECTION_FAILED;
    shared->is_retired |= has_failed;
    if (!receive_replies(calls, shared))
        mark_pending(calls, shared);
    else if (has_failed) /* only now, for a loader may reply and then close */
        fail_calls(calls, shared);
    if (shared->is_retired && shared->call_count == 0 && !waits_for_thread(shared))
        connection_free(calls, shared);
}

static void end_overdue(struct loader_calls *calls, micros now) {
    for (struct timer *timer; (timer = timers_due(&calls->timers, now));) {
        struct loader_call *call = OWNER_OF(timer, struct loader_call, timer);
        struct shared_connection *shared = call->connection;
        bool is_resolving = shared->connection.state == CONNECTION_RESOLVING;
        /* A new connection would only start another lookup. */
        shared->is_retired |= call->by_id.hash ? shared->last_reply < call->sent : !is_resolving;
        covey_error error;
        error_format(&error, COVEY_TIMEOUT,
                     is_resolving ? "cannot be reached (the name server does not answer)"
                                  : "does not answer");
        end_call(calls, call, NULL, &error);
    }
}

static void retire_idle(struct loader_calls *calls, micros now) {
    calls->next_sweep = now + SWEEP_INTERVAL;
    LIST_EACH (at, &calls->all) {
        struct shared_connection *shared = CONNECTION_AT(at);
        micros idle_time = shared->is_extra ? EXTRA_IDLE_TIME : IDLE_TIME;
        if (shared->call_count == 0 && now - shared->last_used >= idle_time)
            retire(calls, shared);
    }
    buffer_free(&calls->request);
}

static void await_events(struct loader_calls *calls, bool may_sleep) {
    micros until = list_is_empty(&calls->all) ? NEVER : calls->next_sweep;
    until = may_sleep && list_is_empty(&calls->pending) ? LESSER(until, timers_next(&calls->timers))
                                                        : 0;
    struct epoll_event events[EVENTS_AT_ONCE];
    int count = epoll_wait(calls->epoll, events, EVENTS_AT_ONCE, clock_poll_ms(until, clock_now()));
    for (int i = 0; i < count; i++) {
        void *owner = events[i].data.ptr;
        if (owner == calls) {
            wakeup_clear(calls->connection_wakeup);
            LIST_EACH (at, &calls->all) {
                if (waits_for_thread(CONNECTION_AT(at)))
                    mark_pending(calls, CONNECTION_AT(at));
            }
        } else if (owner) {
            mark_pending(calls, OWNER_OF(owner, struct shared_connection, connection));
        }
    }
}

void loader_calls_wait(struct loader_calls *calls, bool may_sleep) {
    await_events(calls, may_sleep);
    micros now = clock_now(); /* a reply that has come by now is in time */
    struct list pending;
    list_init(&pending);
    list_move(&pending, &calls->pending);
    for (struct list *at; (at = list_take(&pending));)
        serve(calls, OWNER_OF(at, struct shared_connection, pending));
    end_overdue(calls, now);
    if (now >= calls->next_sweep)
        retire_idle(calls, now);
}

static bool watch(const struct loader_calls *calls, int wakeup, void *owner) {
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = owner};
    return epoll_ctl(calls->epoll, EPOLL_CTL_ADD, wakeup, &event) == 0;
}

struct loader_calls *loader_calls_new(void *zmq, int wakeup) {
    struct loader_calls *calls = malloc(sizeof *calls);
    if (!calls)
        return NULL;
    *calls = (struct loader_calls){
        .zmq = zmq, .epoll = epoll_create1(EPOLL_CLOEXEC), .connection_wakeup = wakeup_open()};
    list_init(&calls->all);
    list_init(&calls->pending);
    if (watch(calls, wakeup, NULL) && watch(calls, calls->connection_wakeup, calls))
        return calls;
    loader_calls_destroy(calls);
    return NULL;
}

void loader_calls_destroy(struct loader_calls *calls) {
    if (!calls)
        return;
    LIST_EACH (at, &calls->all)
        connection_free(calls, CONNECTION_AT(at));
    if (calls->epoll >= 0)
        close(calls->epoll);
    wakeup_close(calls->connection_wakeup);
    buffer_free(&calls->request);
    reader_free(&calls->reader);
    free(calls);
}
