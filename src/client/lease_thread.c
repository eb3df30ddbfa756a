/* The thread takes the client's lock only to fetch its orders and to report on a server, so a busy
 * client does not delay the confirmation of a recall. */
#include "client/lease_thread.h"

#include "client/near.h"
#include "transport/context.h"
#include "transport/dial.h"
#include "transport/socket.h"

#include <poll.h>
#include <stdlib.h>

#define IDLE_TIMEOUT (60 * SECOND)
#define USE_CHECK_INTERVAL SECOND
#define SILENCE_TIMEOUT (2 * SECOND)
#define END_TIMEOUT (100 * MILLISECOND)
/* Before the next connection: after one that has worked, and after one that has not. */
#define SHORT_RETRY (100 * MILLISECOND)
#define LONG_RETRY SECOND

struct link {
    struct list link;
    struct server *server; /* only for use under the client's lock */
    struct near_lease *lease;
    struct dial dial;
    bool has_answered;
    bool is_ending;      /* it has sent end_lease, and waits for the reply */
    micros silent_since; /* when the oldest unanswered request was sent, or NEVER */
};

struct lease_thread {
    covey_client *client;
    pthread_t thread;
    int wakeup;
    struct list added; /* under the client's lock */

    /* The thread's own: */
    struct list links;
    struct buffer polled;
    struct buffer request;
    struct reader reader;
    uint64_t lookups;
    micros used_at;
    micros checked_at;
};

static struct link *link_of(struct list *at) {
    return OWNER_OF(at, struct link, link);
}

/* Sends what near.c has written, if anything. What is lost here is made good by the next renewal.
 */
static bool send_request(struct lease_thread *thread, struct link *link, micros now) {
    struct buffer *request = &thread->request;
    bool is_sent = request->size > 0 && !request->failed &&
                   dial_send(&link->dial, buffer_bytes(request), false);
    buffer_reset(request);
    if (is_sent)
        link->silent_since = LESSER(link->silent_since, now);
    return is_sent;
}

/* Tells the reads that wait for the server's lease to go ahead. The client's lock is held. */
static void settle(covey_client *client, struct server *server) {
    server->lease_is_settled = true;
    poller_wake_all(&client->poller);
}

static void close_link(struct lease_thread *thread, struct link *link) {
    covey_client *client = thread->client;
    struct server *server = link->server;
    near_end(link->lease, &thread->request);
    buffer_reset(&thread->request);
    dial_close(&link->dial);
    pthread_mutex_lock(&client->lock);
    server->wants_lease = false;
    if (link->is_ending) {
        server->lease_is_settled = false; /* it has granted a lease, so the next is worth a wait */
        poller_wake_all(&client->poller);
    } else {
        server->lease_retry_at = clock_now() + (link->has_answered ? SHORT_RETRY : LONG_RETRY);
        settle(client, server);
    }
    pthread_mutex_unlock(&client->lock);
    list_remove(&link->link);
    free(link);
}

static void take_reply(struct lease_thread *thread, struct link *link, const struct reply *reply) {
    micros now = clock_now();
    link->silent_since = NEVER;
    near_receive(link->lease, reply, now, &thread->request);
    send_request(thread, link, now);
    if (link->has_answered)
        return;
    link->has_answered = true;
    pthread_mutex_lock(&thread->client->lock);
    settle(thread->client, link->server);
    pthread_mutex_unlock(&thread->client->lock);
}

/* False if the link is done with. It leaves both sockets with nothing to read, as ZMQ_FD needs. */
static bool read_link(struct lease_thread *thread, struct link *link) {
    enum dial_event event;
    while ((event = dial_event(&link->dial)) == DIAL_UP)
        continue;
    bool is_open = event == DIAL_QUIET;
    zmq_msg_t frame;
    zmq_msg_init(&frame);
    while (is_open && dial_receive(&link->dial, &frame)) {
        struct reply reply;
        if (reply_decode(&thread->reader, frame_bytes(&frame), &reply, NULL) != COVEY_OK)
            is_open = false; /* it may have been a recall */
        else if (link->is_ending)
            is_open = !reply.has_id || reply.id != 0;
        else
            take_reply(thread, link, &reply);
    }
    zmq_msg_close(&frame);
    return is_open;
}

/* A second request for a lease while the first is unanswered would only get a second lease. */
static micros renewal_due(const struct link *link) {
    bool awaits_grant = link->silent_since != NEVER && !near_is_held(link->lease);
    return link->is_ending || awaits_grant ? NEVER : near_renewal_due(link->lease);
}

static micros silence_end(const struct link *link) {
    return link->silent_since + (link->is_ending ? END_TIMEOUT : SILENCE_TIMEOUT);
}

/* Returns when it must be served again. */
static micros serve_link(struct lease_thread *thread, struct link *link) {
    micros now = clock_now();
    if (now >= renewal_due(link)) {
        near_renew(link->lease, now, &thread->request);
        send_request(thread, link, now);
    }
    if (!read_link(thread, link) || now >= silence_end(link)) {
        close_link(thread, link);
        return NEVER;
    }
    micros due = renewal_due(link);
    return LESSER(due, silence_end(link));
}

static void end_leases(struct lease_thread *thread) {
    LIST_EACH (at, &thread->links) {
        struct link *link = link_of(at);
        if (link->is_ending)
            continue;
        near_end(link->lease, &thread->request);
        link->silent_since = NEVER;
        link->is_ending = send_request(thread, link, clock_now());
        if (!link->is_ending)
            close_link(thread, link);
    }
}

/* The near cache's own counters tell of its use, so a hit has nothing more to write. */
static bool has_become_idle(struct lease_thread *thread) {
    micros now = clock_now();
    if (now < thread->checked_at + USE_CHECK_INTERVAL)
        return false;
    covey_near_stats stats = near_stats(thread->client->near);
    if (stats.hits + stats.misses != thread->lookups)
        thread->used_at = now;
    thread->lookups = stats.hits + stats.misses;
    thread->checked_at = now;
    return now >= thread->used_at + IDLE_TIMEOUT;
}

/* True if the client is closing. */
static bool take_orders(struct lease_thread *thread) {
    covey_client *client = thread->client;
    wakeup_clear(thread->wakeup);
    pthread_mutex_lock(&client->lock);
    list_move(&thread->links, &thread->added);
    bool must_end = client->leases.must_end;
    bool is_closing = client->is_closing;
    client->leases.must_end = false;
    pthread_mutex_unlock(&client->lock);
    thread->used_at = clock_now();
    if (must_end)
        end_leases(thread);
    return is_closing;
}

static void poll_for(struct buffer *polled, int descriptor) {
    buffer_append(polled, &(struct pollfd){.fd = descriptor, .events = POLLIN},
                  sizeof(struct pollfd));
}

/* True if there may be orders. */
static bool await_work(struct lease_thread *thread, micros until) {
    struct buffer *polled = &thread->polled;
    buffer_reset(polled);
    poll_for(polled, thread->wakeup);
    LIST_EACH (at, &thread->links) {
        poll_for(polled, socket_descriptor(link_of(at)->dial.socket));
        poll_for(polled, socket_descriptor(link_of(at)->dial.monitor));
    }
    if (polled->failed) /* short of memory, look at every link every millisecond */
        return wakeup_wait(thread->wakeup, clock_now() + MILLISECOND);
    struct pollfd *items = (struct pollfd *)(void *)polled->data;
    poll(items, polled->size / sizeof *items, clock_poll_ms(until, clock_now()));
    return items[0].revents != 0;
}

static void *run(void *argument) {
    struct lease_thread *thread = argument;
    for (bool is_closing = false;;) {
        if (!list_is_empty(&thread->links) && has_become_idle(thread))
            end_leases(thread);
        micros next = NEVER;
        LIST_EACH (at, &thread->links) {
            micros due = serve_link(thread, link_of(at));
            next = LESSER(next, due);
        }
        if (is_closing && list_is_empty(&thread->links))
            return NULL;
        if (await_work(thread, next))
            is_closing = take_orders(thread);
    }
}

static void destroy(struct lease_thread *thread) {
    wakeup_close(thread->wakeup);
    buffer_free(&thread->polled);
    buffer_free(&thread->request);
    reader_free(&thread->reader);
    free(thread);
}

static struct lease_thread *start(covey_client *client) {
    struct lease_thread *thread = malloc(sizeof *thread);
    if (!thread)
        return NULL;
    *thread = (struct lease_thread){.client = client, .wakeup = wakeup_open()};
    list_init(&thread->added);
    list_init(&thread->links);
    if (thread->wakeup >= 0 && thread_start_small(&thread->thread, "covey-leases", run, thread))
        return thread;
    destroy(thread);
    return NULL;
}

bool lease_thread_add(covey_client *client, struct server *server, const struct endpoint *address) {
    if (!client->leases.thread && !(client->leases.thread = start(client)))
        return false;
    struct link *link = malloc(sizeof *link);
    if (!link)
        return false;
    *link = (struct link){.server = server, .lease = server->lease, .silent_since = NEVER};
    context_lock_descriptors();
    covey_status status =
        dial_open_once(&link->dial, client->zmq, address->text, &client->credentials, NULL);
    context_unlock_descriptors();
    if (status != COVEY_OK) {
        free(link);
        return false;
    }
    server->wants_lease = true;
    list_append(&client->leases.thread->added, &link->link);
    wakeup_signal(client->leases.thread->wakeup);
    return true;
}

void lease_thread_end_leases(covey_client *client) {
    if (!client->leases.thread)
        return;
    client->leases.must_end = true;
    wakeup_signal(client->leases.thread->wakeup);
}

void lease_thread_join(covey_client *client) {
    if (!client->leases.thread)
        return;
    pthread_join(client->leases.thread->thread, NULL);
    destroy(client->leases.thread);
}
