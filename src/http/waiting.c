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

enum { EVENTS_AT_ONCE = 256, KEEPALIVE_SECONDS = 2 };

/* One group's waiting gets, oldest first. It lasts as long as the gateway. */
struct get_queue {
    struct keyed by_name;
    struct list link;
    struct list exchanges;
    size_t count;
};

struct waiting {
    size_t suspended;
    size_t gets; /* those of them that are in a queue, so not the cancelled ones */
    size_t writes;
    struct list unsure; /* gets whose caller has stopped sending, and is yet to be probed */
    struct keymap queues_by_name;
    struct list queues;
    int epoll; /* the wakeup, and the sockets of the gets: libmicrohttpd does not watch those */

    pthread_mutex_t lock; /* over the next two */
    struct list finished;
    int wakeup;
};

#define QUEUE_AT(at) OWNER_OF(at, struct get_queue, link)
#define OLDEST_UNSURE(waiting) OWNER_OF((waiting)->unsure.next, struct exchange, in_unsure)

struct waiting *waiting_new(void) {
    struct waiting *waiting = malloc(sizeof *waiting);
    if (!waiting)
        return NULL;
    *waiting = (struct waiting){.epoll = epoll_create1(EPOLL_CLOEXEC), .wakeup = wakeup_open()};
    pthread_mutex_init(&waiting->lock, NULL);
    list_init(&waiting->queues);
    list_init(&waiting->unsure);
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
        list_init(&queue->exchanges);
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

static void leave_unsure(struct exchange *exchange) {
    if (exchange->probe_at)
        list_remove(&exchange->in_unsure);
    exchange->probe_at = 0;
}

static void leave_queue(struct exchange *exchange) {
    if (!exchange->queue)
        return;
    leave_unsure(exchange);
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

/* The get that should give its place to one for `queue`, or NULL. That is one whose caller has
 * probably gone, or else the newest of the group that has most, if it has at least two more. So one
 * stalled group may use every place, but only while no other needs it. */
static struct exchange *choose_displaced(const struct waiting *waiting,
                                         const struct get_queue *queue) {
    if (!list_is_empty(&waiting->unsure))
        return OLDEST_UNSURE(waiting);
    const struct get_queue *longest = queue;
    LIST_EACH (at, &waiting->queues) {
        if (QUEUE_AT(at)->count > longest->count)
            longest = QUEUE_AT(at);
    }
    return longest->count >= queue->count + 2
               ? OWNER_OF(longest->exchanges.previous, struct exchange, in_queue)
               : NULL;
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

bool waiting_is_possible(struct exchange *exchange) {
    bool possible = exchange->may_suspend;
    exchange->may_suspend = true;
    return possible;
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
    list_append(&queue->exchanges, &exchange->in_queue);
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
    return list_is_empty(&waiting->unsure) ? NEVER : OLDEST_UNSURE(waiting)->probe_at;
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

/* A caller that has stopped sending has either closed its socket, or shut down one side and still
 * wants its answer. TCP shows both alike until something is sent, to which a closed socket replies
 * with a reset. So this sends one byte of urgent data, which recv() leaves out of the stream. A
 * second would push the first into it.
 *
 * splice() stops at urgent data, and some TCP proxies use it. Hence PROBE_DELAY: most answers have
 * gone out by then. */
static void probe(struct exchange *exchange) {
    struct http_connection *connection =
        MHD_get_connection_info(exchange->connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)
            ->socket_context;
    if (!connection || connection->probed)
        return;
    connection->probed = send(connection->socket, "\n", 1, MSG_OOB | MSG_NOSIGNAL) == 1;
    /* For a caller that closes later. Its system resets these once it has forgotten the socket. */
    setsockopt(connection->socket, IPPROTO_TCP, TCP_KEEPIDLE, &(int){KEEPALIVE_SECONDS},
               sizeof(int));
    setsockopt(connection->socket, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
}

static void take_event(struct exchange *exchange, uint32_t events, micros now) {
    if (events & (EPOLLHUP | EPOLLERR)) {
        cancel(exchange, NULL);
    } else if (exchange->queue) {
        exchange->probe_at = now + PROBE_DELAY;
        list_append(&exchange->context->waiting->unsure, &exchange->in_unsure);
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
        struct exchange *exchange = OLDEST_UNSURE(waiting);
        leave_unsure(exchange);
        probe(exchange);
    }
}
