/* Other threads leave commands in a queue; this thread owns the sockets. It waits in epoll, because
 * zmq_poll costs two system calls for every socket on each pass.
 *
 * A socket's ZMQ_FD only signals that something may have changed, and any call on the socket can
 * swallow the signal. So a link that has been signalled or sent on is `pending`, and stays so until
 * a receive has found it empty. */
#include "transport/links.h"

#include "base/keymap.h"
#include "base/thread.h"
#include "transport/dial.h"
#include "transport/resolver.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { REPLIES_AT_ONCE = 64, EVENTS_AT_ONCE = 64 };

struct command {
    struct list link;
    link_id id;
    struct buffer frame; /* empty to close the link */
    char endpoint[];
};

struct link {
    struct keyed keyed;
    struct list member;  /* of the links' `open` or `unopened` */
    struct list pending; /* an empty list while it is not */
    bool monitor_pending;
    struct endpoint endpoint;
    struct dial dial;
    struct list backlog; /* commands, until the dial is open */
};

struct links {
    pthread_mutex_t lock; /* protects the next three fields */
    struct list commands;
    bool asleep;
    bool stopping;

    void *zmq;
    struct credentials credentials;
    const struct log *log;
    struct cache *cache;
    struct cluster *cluster;
    struct resolver *resolver;
    pthread_t thread;
    bool running;
    int wakeup;
    int epoll;
    struct reader reader;
    struct keymap by_id;
    struct list open;
    struct list unopened;
    struct list pending;
};

static void commands_free(struct list *commands) {
    for (struct list *at; (at = list_take(commands));) {
        buffer_free(&OWNER_OF(at, struct command, link)->frame);
        free(OWNER_OF(at, struct command, link));
    }
}

static void queue_frame(void *context, link_id id, const char *endpoint, struct buffer *frame) {
    struct links *links = context;
    struct command *command = malloc(sizeof *command + strlen(endpoint) + 1);
    if (!command) {
        buffer_free(frame);
        return;
    }
    *command = (struct command){.id = id, .frame = *frame};
    memcpy(command->endpoint, endpoint, strlen(endpoint) + 1);
    pthread_mutex_lock(&links->lock);
    list_append(&links->commands, &command->link);
    bool must_wake = links->asleep;
    links->asleep = false;
    pthread_mutex_unlock(&links->lock);
    if (must_wake)
        wakeup_signal(links->wakeup);
}

static void queue_close(void *context, link_id id) {
    queue_frame(context, id, "", &(struct buffer){0});
}

static void mark_pending(struct links *links, struct link *link) {
    if (list_is_empty(&link->pending))
        list_append(&links->pending, &link->pending);
}

/* The lowest bit of the tag says that it is the monitor. */
static bool watch(struct links *links, int operation, struct link *link, bool monitor) {
    int descriptor;
    size_t size = sizeof descriptor;
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = (char *)link + monitor};
    return zmq_getsockopt(monitor ? link->dial.monitor : link->dial.socket, ZMQ_FD, &descriptor,
                          &size) == 0 &&
           epoll_ctl(links->epoll, operation, descriptor, &event) == 0;
}

static void close_socket(struct links *links, struct link *link) {
    if (link->dial.socket) {
        watch(links, EPOLL_CTL_DEL, link, false);
        watch(links, EPOLL_CTL_DEL, link, true);
    }
    dial_close(&link->dial);
}

static void link_free(struct links *links, struct link *link) {
    close_socket(links, link);
    commands_free(&link->backlog);
    keymap_remove(&links->by_id, &link->keyed);
    list_remove(&link->member);
    list_remove(&link->pending);
    free(link);
}

static void send_backlog(struct links *links, struct link *link) {
    LIST_EACH (at, &link->backlog) {
        const struct buffer *frame = &OWNER_OF(at, struct command, link)->frame;
        zmq_send(link->dial.socket, frame->data, frame->size, ZMQ_DONTWAIT);
    }
    commands_free(&link->backlog);
    mark_pending(links, link);
}

/* A link that cannot be opened stays silent, and the cluster replaces it in time. */
static void try_to_open(struct links *links, struct link *link, bool refresh) {
    struct endpoint address;
    covey_error error;
    if (!resolver_find(links->resolver, link->endpoint.text, refresh, &address))
        return;
    list_remove(&link->member);
    list_append(&links->open, &link->member);
    if (dial_open(&link->dial, links->zmq, address.text, &links->credentials, &error) != COVEY_OK)
        LOG_WARN(links->log, "%s", error.message);
    else if (!watch(links, EPOLL_CTL_ADD, link, false) || !watch(links, EPOLL_CTL_ADD, link, true))
        close_socket(links, link);
    if (link->dial.socket) {
        link->monitor_pending = true;
        send_backlog(links, link);
    }
}

static struct link *link_new(struct links *links, const struct command *command) {
    struct link *link = calloc(1, sizeof *link);
    if (!link)
        return NULL;
    link->keyed.hash = command->id;
    snprintf(link->endpoint.text, sizeof link->endpoint.text, "%s", command->endpoint);
    list_init(&link->pending);
    list_init(&link->backlog);
    list_append(&links->unopened, &link->member);
    keymap_add(&links->by_id, &link->keyed);
    try_to_open(links, link, true);
    return link;
}

static void run_commands(struct links *links, struct list *commands) {
    LIST_EACH (at, commands) {
        struct command *command = OWNER_OF(at, struct command, link);
        struct link *link =
            (struct link *)keymap_find(&links->by_id, command->id, (covey_bytes){0});
        if (command->frame.size == 0) {
            if (link)
                link_free(links, link);
        } else if (link || (link = link_new(links, command))) {
            list_remove(at);
            list_append(&link->backlog, at);
            if (link->dial.socket)
                send_backlog(links, link);
        }
    }
    commands_free(commands);
}

/* True if the socket has been found empty. */
static bool receive_replies(struct links *links, struct deferred_work *work, struct link *link) {
    zmq_msg_t message;
    zmq_msg_init(&message);
    int count = 0;
    for (; count < REPLIES_AT_ONCE && zmq_msg_recv(&message, link->dial.socket, ZMQ_DONTWAIT) >= 0;
         count++) {
        struct reply reply;
        covey_bytes frame = bytes_of(zmq_msg_data(&message), zmq_msg_size(&message));
        work->now = clock_now();
        if (reply_decode(&links->reader, frame, &reply, NULL) == COVEY_OK)
            cluster_link_reply(links->cluster, work, link->keyed.hash, &reply);
    }
    zmq_msg_close(&message);
    return count < REPLIES_AT_ONCE;
}

static void receive_events(struct links *links, struct deferred_work *work, struct link *link) {
    link->monitor_pending = false;
    for (enum dial_event event; (event = dial_event(&link->dial)) != DIAL_QUIET;) {
        work->now = clock_now();
        if (event != DIAL_UP)
            cluster_link_event(links->cluster, work, link->keyed.hash,
                               event == DIAL_CLOSED    ? LINK_CLOSED
                               : event == DIAL_REFUSED ? LINK_REFUSED
                                                       : LINK_DENIED);
    }
}

static void read_pending(struct links *links) {
    struct deferred_work work;
    struct list pending;
    work_begin(&work, links->cache, 0);
    list_init(&pending);
    list_move(&pending, &links->pending);
    for (struct list *at; (at = list_take(&pending));) {
        struct link *link = OWNER_OF(at, struct link, pending);
        /* Replies first: a peer's last ones came before the end of its connection. */
        if (!receive_replies(links, &work, link))
            mark_pending(links, link);
        else if (link->monitor_pending)
            receive_events(links, &work, link);
    }
    work_finish(&work);
}

static void wait_for_events(struct links *links, bool may_sleep) {
    struct epoll_event events[EVENTS_AT_ONCE];
    int count = epoll_wait(links->epoll, events, EVENTS_AT_ONCE, may_sleep ? -1 : 0);
    for (int i = 0; i < count; i++) {
        if (!events[i].data.ptr) {
            wakeup_clear(links->wakeup);
            LIST_EACH (at, &links->unopened)
                try_to_open(links, OWNER_OF(at, struct link, member), false);
            continue;
        }
        bool monitor = (uintptr_t)events[i].data.ptr & 1;
        struct link *link = (struct link *)(void *)((char *)events[i].data.ptr - monitor);
        link->monitor_pending |= monitor;
        mark_pending(links, link);
    }
}

static void *run(void *argument) {
    struct links *links = argument;
    for (bool stopping = false; !stopping;) {
        struct list commands;
        list_init(&commands);
        pthread_mutex_lock(&links->lock);
        list_move(&commands, &links->commands);
        stopping = links->stopping;
        bool idle = list_is_empty(&commands) && list_is_empty(&links->pending) && !stopping;
        links->asleep = idle;
        pthread_mutex_unlock(&links->lock);
        run_commands(links, &commands);
        wait_for_events(links, idle);
        read_pending(links);
    }
    return NULL;
}

struct links *links_new(void *zmq, const struct curve_pair *pair, const struct log *log) {
    struct links *links = malloc(sizeof *links);
    if (!links)
        return NULL;
    *links = (struct links){.zmq = zmq,
                            .credentials = {*pair, pair->public},
                            .log = log,
                            .wakeup = wakeup_open(),
                            .epoll = epoll_create1(EPOLL_CLOEXEC)};
    pthread_mutex_init(&links->lock, NULL);
    list_init(&links->commands);
    list_init(&links->open);
    list_init(&links->unopened);
    list_init(&links->pending);
    links->resolver = resolver_new(links->wakeup, log);
    if (links->resolver && epoll_ctl(links->epoll, EPOLL_CTL_ADD, links->wakeup,
                                     &(struct epoll_event){.events = EPOLLIN}) == 0)
        return links;
    links_destroy(links);
    return NULL;
}

struct transport links_transport(struct links *links) {
    return (struct transport){queue_frame, queue_close, links};
}

bool links_start(struct links *links, struct cache *cache, struct cluster *cluster) {
    links->cache = cache;
    links->cluster = cluster;
    links->running = thread_start(&links->thread, "covey-links", run, links);
    return links->running;
}

void links_stop(struct links *links) {
    if (!links || !links->running)
        return;
    pthread_mutex_lock(&links->lock);
    links->stopping = true;
    pthread_mutex_unlock(&links->lock);
    wakeup_signal(links->wakeup);
    pthread_join(links->thread, NULL);
    links->running = false;
    list_move(&links->open, &links->unopened);
    LIST_EACH (at, &links->open)
        link_free(links, OWNER_OF(at, struct link, member));
}

void links_destroy(struct links *links) {
    if (!links)
        return;
    links_stop(links);
    resolver_destroy(links->resolver);
    commands_free(&links->commands);
    reader_free(&links->reader);
    wakeup_close(links->wakeup);
    if (links->epoll >= 0)
        close(links->epoll);
    pthread_mutex_destroy(&links->lock);
    free(links);
}
