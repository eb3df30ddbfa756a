#include "http/waiting.h"

#include "base/hash.h"
#include "base/keymap.h"
#include "base/thread.h"
#include "cache/budget.h"
#include "http/places.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#define PROBE_DELAY (500 * MILLISECOND)

enum { EVENTS_AT_ONCE = 256, KEEPALIVE_SECONDS = 2, KEEPALIVE_TRIES = 60 };

/* One group's waiting gets, oldest first. It lasts as long as the gateway. */
struct get_queue {
    struct keyed by_name;
    struct list link;
    struct list open;
    struct list half_closed; /* their callers have stopped sending, and have probably gone */
    size_t count;            /* of both */
};

struct waiting {
    size_t suspended;
    size_t gets; /* those of them that are in a queue, so not the cancelled ones */
    size_t writes;
    struct list to_probe; /* the half-closed gets that are yet to be probed, oldest first */
    struct keymap queues_by_name;
    struct list queues;
    int epoll; /* the wakeup, and the sockets of the gets: libmicrohttpd does not watch those */

    pthread_mutex_t lock; /* over the next two */
    struct list finished;
    int wakeup;
};

#define QUEUE_AT(at) OWNER_OF(at, struct get_queue, link)
#define NEXT_TO_PROBE(waiting) OWNER_OF((waiting)->to_probe.next, struct exchange, in_to_probe)

struct waiting *waiting_new(void) {
    struct waiting *waiting = malloc(sizeof *waiting);
    if (!waiting)
        return NULL;
    *waiting = (struct waiting){.epoll = epoll_create1(EPOLL_CLOEXEC), .wakeup = wakeup_open()};
    pthread_mutex_init(&waiting->lock, NULL);
    list_init(&waiting->queues);
    list_init(&waiting->to_probe);
    list_init(&waiting->finished);
    if (epoll_ctl(waiting->epoll, EPOLL_CTL_ADD, waiting->wakeup,
                  &(struct epoll_event){.events = EPOLLIN}) == 0)
        return waiting;
    waiting_destroy(waiting);
    return NULL;
}

void waiting_destroy(struct waiting *waiting) {
    if (!waiting)
        return;
    LIST_EACH (at, &waiting->queues) {
        keymap_remove(&waiting->queues_by_name, &QUEUE_AT(at)->by_name);
        free(QUEUE_AT(at));
    }
    if (waiting->epoll >= 0)
        close(waiting->epoll);
    wakeup_close(waiting->wakeup);
    pthread_mutex_destroy(&waiting->lock);
    free(waiting);
}

/* NULL when out of memory. */
static struct get_queue *queue_of(struct waiting *waiting, const struct group *group) {
    covey_bytes name = covey_text(group_name(group));
    uint64_t hash = hash_bytes(name, 0);
    struct keyed *found = keymap_find(&waiting->queues_by_name, hash, name);
    if (found)
        return OWNER_OF(found, struct get_queue, by_name);
    struct get_queue *queue = malloc(sizeof *queue);
    if (queue) {
        *queue = (struct get_queue){.by_name = {.hash = hash, .key = name}};
        list_init(&queue->open);
        list_init(&queue->half_closed);
        list_append(&waiting->queues, &queue->link);
        keymap_add(&waiting->queues_by_name, &queue->by_name);
    }
    return queue;
}

/* The exchange is told of one event. Errors and hang-ups are always among them. */
static bool watch(struct exchange *exchange, int operation, uint32_t events) {
    struct epoll_event event = {.events = events | EPOLLONESHOT, .data.ptr = exchange};
    return epoll_ctl(exchange->context->waiting->epoll, operation, socket_of(exchange->connection),
                     &event) == 0;
}

static void unschedule_probe(struct exchange *exchange) {
    if (exchange->probe_at)
        list_remove(&exchange->in_to_probe);
    exchange->probe_at = 0;
}

static void leave_queue(struct exchange *exchange) {
    if (!exchange->queue)
        return;
    unschedule_probe(exchange);
    list_remove(&exchange->in_queue);
    exchange->queue->count--;
    exchange->queue = NULL;
    exchange->context->waiting->gets--;
}

static void cancel(struct exchange *exchange, const covey_error *why) {
    leave_queue(exchange);
    parked_gets_cancel(&exchange->gets, &exchange->context->work, why, SIZE_MAX);
}

static covey_status refuse(const struct exchange *exchange, covey_error *error) {
    return FAIL(error, COVEY_OVERLOADED, TOO_MANY_WAITING, group_name(exchange->group));
}

/* The group that has most gets, if it has at least two more than `queue`, or else `queue`. So one
 * stalled group may use every place, but only while no other needs it. */
static const struct get_queue *choose_loser(const struct waiting *waiting,
                                            const struct get_queue *queue) {
    const struct get_queue *longest = queue;
    LIST_EACH (at, &waiting->queues) {
        if (QUEUE_AT(at)->count > longest->count)
            longest = QUEUE_AT(at);
    }
    return longest->count >= queue->count + 2 ? longest : queue;
}

/* The get that should give its place to one for `queue`, or NULL. */
static struct exchange *choose_displaced(const struct waiting *waiting,
                                         const struct get_queue *queue) {
    const struct get_queue *loser = choose_loser(waiting, queue);
    if (!list_is_empty(&loser->half_closed))
        return OWNER_OF(loser->half_closed.next, struct exchange, in_queue);
    return loser == queue ? NULL : OWNER_OF(loser->open.previous, struct exchange, in_queue);
}

static bool make_room(struct waiting *waiting, const struct get_queue *queue) {
    struct exchange *displaced = choose_displaced(waiting, queue);
    if (!displaced)
        return false;
    covey_error why;
    refuse(displaced, &why);
    cancel(displaced, &why);
    return true;
}

void waiting_displace_get(struct waiting *waiting) {
    struct get_queue empty = {0};
    list_init(&empty.half_closed);
    make_room(waiting, &empty);
}

static bool has_place(const struct waiting *waiting, bool for_get) {
    struct places places = places_now();
    return waiting->gets + waiting->writes < places.gets_and_writes &&
           (!for_get || waiting->gets < places.gets);
}

static covey_status check_running(const struct exchange *exchange, covey_error *error) {
    return exchange->context->stopping ? FAIL(error, COVEY_UNAVAILABLE, "the node is stopping")
                                       : COVEY_OK;
}

static void suspend(struct exchange *exchange) {
    exchange->context->waiting->suspended++;
    MHD_suspend_connection(exchange->connection);
}

bool waiting_prepare(struct exchange *exchange) {
    bool is_ready = exchange->may_suspend;
    exchange->may_suspend = true;
    return is_ready;
}

covey_status waiting_add_get(struct exchange *exchange, covey_error *error) {
    struct waiting *waiting = exchange->context->waiting;
    covey_status status = check_running(exchange, error);
    if (status != COVEY_OK)
        return status;
    struct get_queue *queue = queue_of(waiting, exchange->group);
    if (!queue)
        return FAIL_MEMORY(error);
    if (!has_place(waiting, true) && !make_room(waiting, queue))
        return refuse(exchange, error);
    exchange->queue = queue;
    list_append(&queue->open, &exchange->in_queue);
    queue->count++;
    waiting->gets++;
    exchange->is_watched = watch(exchange, EPOLL_CTL_ADD, EPOLLRDHUP);
    suspend(exchange);
    return COVEY_OK;
}

covey_status waiting_add_write(struct exchange *exchange, covey_error *error) {
    covey_status status = check_running(exchange, error);
    if (status != COVEY_OK)
        return status;
    if (!has_place(exchange->context->waiting, false))
        return FAIL(error, COVEY_OVERLOADED, "too many writes are waiting");
    exchange->context->waiting->writes++;
    suspend(exchange);
    return COVEY_OK;
}

size_t waiting_count(const struct waiting *waiting) {
    return waiting->suspended;
}

/* The wakeup is signalled under the lock, or the gateway could be gone by then. */
void waiting_finish(struct exchange *exchange) {
    struct waiting *waiting = exchange->context->waiting;
    pthread_mutex_lock(&waiting->lock);
    if (list_is_empty(&waiting->finished))
        wakeup_signal(waiting->wakeup);
    list_append(&waiting->finished, &exchange->in_finished);
    pthread_mutex_unlock(&waiting->lock);
}

void waiting_wake(struct waiting *waiting) {
    pthread_mutex_lock(&waiting->lock);
    wakeup_signal(waiting->wakeup);
    pthread_mutex_unlock(&waiting->lock);
}

int waiting_descriptor(const struct waiting *waiting) {
    return waiting->epoll;
}

micros waiting_alarm(const struct waiting *waiting) {
    return list_is_empty(&waiting->to_probe) ? NEVER : NEXT_TO_PROBE(waiting)->probe_at;
}

static void resume_finished(struct waiting *waiting) {
    struct list finished;
    list_init(&finished);
    pthread_mutex_lock(&waiting->lock);
    list_move(&finished, &waiting->finished);
    wakeup_clear(waiting->wakeup);
    pthread_mutex_unlock(&waiting->lock);
    for (struct list *at; (at = list_take(&finished)); waiting->suspended--) {
        struct exchange *exchange = OWNER_OF(at, struct exchange, in_finished);
        leave_queue(exchange);
        waiting->writes -= exchange->method != METHOD_GET;
        if (exchange->is_watched)
            watch(exchange, EPOLL_CTL_DEL, 0);
        MHD_resume_connection(exchange->connection);
    }
}

/* This finds a half-closed caller that closes later: once its system has forgotten the socket, that
 * answers a keepalive with a reset. The many tries let a live caller outlast a network outage. */
static void start_keepalive(int socket) {
    setsockopt(socket, IPPROTO_TCP, TCP_KEEPIDLE, &(int){KEEPALIVE_SECONDS}, sizeof(int));
    setsockopt(socket, IPPROTO_TCP, TCP_KEEPINTVL, &(int){KEEPALIVE_SECONDS}, sizeof(int));
    setsockopt(socket, IPPROTO_TCP, TCP_KEEPCNT, &(int){KEEPALIVE_TRIES}, sizeof(int));
    setsockopt(socket, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
}

/* A caller that has stopped sending has either closed its socket, or shut down one side and still
 * wants its answer. TCP shows both alike until something is sent, to which a closed socket replies
 * with a reset. So this sends one byte of urgent data, which recv() leaves out of the stream. A
 * second would push the first into it.
 *
 * splice() stops at urgent data, and some TCP proxies use it. Hence PROBE_DELAY: most answers have
 * gone out by then. */
static void probe(struct exchange *exchange) {
    struct http_connection *state = exchange->state;
    if (state->probed)
        return;
    state->probed = send(state->tracked.socket, "\n", 1, MSG_OOB | MSG_NOSIGNAL) == 1;
    start_keepalive(state->tracked.socket);
}

static void take_event(struct exchange *exchange, uint32_t events, micros now) {
    if (events & (EPOLLHUP | EPOLLERR)) {
        cancel(exchange, NULL);
    } else if (exchange->queue) {
        list_remove(&exchange->in_queue);
        list_append(&exchange->queue->half_closed, &exchange->in_queue);
        exchange->probe_at = now + PROBE_DELAY;
        list_append(&exchange->context->waiting->to_probe, &exchange->in_to_probe);
        watch(exchange, EPOLL_CTL_MOD, 0);
    }
}

void waiting_run(struct waiting *waiting, micros now) {
    struct epoll_event events[EVENTS_AT_ONCE];
    int count = epoll_wait(waiting->epoll, events, EVENTS_AT_ONCE, 0);
    for (int i = 0; i < count; i++) {
        if (events[i].data.ptr)
            take_event(events[i].data.ptr, events[i].events, now);
    }
    resume_finished(waiting);
    while (waiting_alarm(waiting) <= now) {
        struct exchange *exchange = NEXT_TO_PROBE(waiting);
        unschedule_probe(exchange);
        probe(exchange);
    }
}
