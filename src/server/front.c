/* The front end's thread alone touches the ROUTER. It drains what is waiting into a batch, for a
 * worker or for itself, and sends the replies. While the workers are full it reads nothing, so TCP
 * holds the clients back and no queue of ours grows. */
#include "server/front.h"

#include "base/bounds.h"
#include "base/thread.h"
#include "server/workers.h"
#include "transport/lookup.h"
#include "transport/socket.h"

#include <stdlib.h>

enum {
    /* A batch ends at about this weight, if there are CPUs for workers. Longer ones would leave
     * libzmq's threads, the front end and the workers taking turns when they could overlap. Without
     * those CPUs they take turns anyway, and long turns are cheaper. */
    OVERLAPPING_WEIGHT = 96,
    SMALL_REQUEST = 256,
    BYTES_PER_WEIGHT = 8,
    /* What libzmq reads ahead on one connection. It counts messages, however large. */
    REQUESTS_READ_AHEAD = 64,
};

struct front {
    struct service *service;
    struct front_settings settings;
    void *router;
    pthread_t thread;
    bool running;
    atomic_bool stopping;
    struct outbox outbox;
    struct workers workers;
    struct connections *connections;
    atomic_bool check_due;
    bool is_cancelling; /* clients that have gone still have gets; each pass cancels some */
    struct batch *next; /* empty, and ready to be filled */
    struct worker_context context;
};

static struct batch *batch_new(void) {
    return malloc(sizeof(struct batch) + BATCH_MESSAGES * sizeof(struct message));
}

static void send_message(struct front *front, struct message *message) {
    if (message->envelope.connection)
        envelope_send(&message->envelope, front->router, &message->frame);
}

static void send_replies(struct front *front) {
    struct list batches;
    outbox_take(&front->outbox, &batches);
    for (struct list *at; (at = list_take(&batches));) {
        struct batch *batch = OWNER_OF(at, struct batch, link);
        for (size_t i = batch->first, count = batch->count; i < count; i++)
            send_message(front, &batch->messages[i]);
        if (batch->worker)
            workers_take_back(&front->workers, batch);
        if (batch->worker && !front->next)
            front->next = batch;
        else
            free(batch);
    }
}

/* False if no request has come: none is waiting, or the outbox has work. */
static bool receive(struct front *front, struct message *message, int flags) {
    char id[UINT8_MAX];
    int size = zmq_recv(front->router, id, sizeof id, flags);
    if (size < 0)
        return false;
    covey_bytes routing_id = bytes_of(id, LESSER((size_t)size, sizeof id));
    if (!outbox_is_wakeup(&front->outbox, routing_id))
        return message_receive(message, front->router, front->connections, front->settings.auth,
                               routing_id);
    zmq_recv(front->router, id, 0, 0);
    return false;
}

static bool wait_for_request(struct front *front, struct message *message) {
    if (!outbox_may_sleep(&front->outbox))
        return false;
    bool received = receive(front, message, 0);
    outbox_woken(&front->outbox);
    return received;
}

/* A guess at the work that it takes, where a small request is 1. */
static size_t weight_of(struct message *message) {
    size_t size = zmq_msg_size(&message->frame);
    return size <= SMALL_REQUEST ? 1 : size / BYTES_PER_WEIGHT;
}

/* Waking a worker and being woken by it costs more than a few hits. It pays only if more requests
 * are waiting, and the worker has a CPU of its own on which to run meanwhile. */
static void take_requests(struct front *front) {
    struct message *messages = front->next->messages;
    if (!receive(front, messages, ZMQ_DONTWAIT) && !wait_for_request(front, messages))
        return;
    bool can_overlap = front->settings.threads.workers_have_cpus;
    size_t most = can_overlap ? OVERLAPPING_WEIGHT : BATCH_MESSAGES;
    size_t count = 1;
    size_t weight = weight_of(messages);
    while (weight < most && receive(front, &messages[count], ZMQ_DONTWAIT))
        weight += weight_of(&messages[count++]);
    service_count(front->service, NODE_REQUESTS, count);
    service_begin_work(front->service, &front->context.work);
    bool serves_itself = front->workers.batches == 0 && (weight < most || !can_overlap);
    size_t served = serves_itself ? dispatch_batch(&front->context, messages, count) : 0;
    for (size_t i = 0; i < served; i++)
        send_message(front, &messages[i]);
    if (served == count && work_is_empty(&front->context.work))
        return;
    front->next->first = served;
    work_move(&front->next->work, &front->context.work);
    front->next->count = count;
    workers_give(&front->workers, front->next);
    front->next = NULL;
}

static void check_clients(struct front *front) {
    struct deferred_work work;
    if (atomic_exchange(&front->check_due, false))
        connections_find_closed(front->connections);
    service_begin_work(front->service, &work);
    front->is_cancelling = connections_cancel_closed(front->connections, &work);
    work_finish(&work);
    if (front->is_cancelling)
        outbox_wake(&front->outbox); /* so that the next pass does not sleep */
}

static void *run(void *argument) {
    struct front *front = argument;
    while (!front->stopping) {
        if (!front->next && workers_have_room(&front->workers))
            front->next = batch_new();
        /* With no batch to fill, at least one is out with a worker and will come back. */
        if (front->next && workers_have_room(&front->workers))
            take_requests(front);
        else
            outbox_wait(&front->outbox);
        send_replies(front);
        connections_sweep(front->connections);
        if (front->check_due || front->is_cancelling)
            check_clients(front);
    }
    return NULL;
}

/* ZMTP heartbeats stay off: libzmq 4.3 can abort on them. connection.h says why sending has no
 * bound. */
static bool configure(void *router, const char *endpoint) {
    int64_t largest = LIMIT_FRAME;
    return socket_set(router, ZMQ_LINGER, 500) && socket_set(router, ZMQ_SNDHWM, 0) &&
           socket_set(router, ZMQ_RCVHWM, REQUESTS_READ_AHEAD) &&
           socket_set(router, ZMQ_BACKLOG, 4096) && socket_set(router, ZMQ_TCP_KEEPALIVE, 1) &&
           socket_set(router, ZMQ_TCP_KEEPALIVE_IDLE, 60) &&
           socket_set(router, ZMQ_IPV6, strchr(endpoint, '[') != NULL) &&
           zmq_setsockopt(router, ZMQ_MAXMSGSIZE, &largest, sizeof largest) == 0;
}

static covey_status listen_on(struct front *front, const char *endpoint, covey_error *error) {
    const struct auth *auth = front->settings.auth;
    struct endpoint address;
    covey_status status =
        endpoint_resolve_to_listen(endpoint, front->settings.own_endpoint, &address, error);
    if (status != COVEY_OK)
        return status;
    front->router = zmq_socket(front->settings.zmq, ZMQ_ROUTER);
    if (!front->router || !configure(front->router, address.text) ||
        (auth && !auth_protect(auth, front->router)) ||
        !outbox_connect(&front->outbox, front->settings.zmq, front->router) ||
        zmq_bind(front->router, address.text) != 0)
        return FAIL(error, COVEY_UNAVAILABLE, "cannot listen on %s: %s", endpoint,
                    zmq_strerror(zmq_errno()));
    return COVEY_OK;
}

covey_status front_new(struct service *service, const struct front_settings *settings,
                       struct front **front, covey_error *error) {
    struct front *made = *front = calloc(1, sizeof *made);
    if (!made)
        return FAIL_MEMORY(error);
    made->service = service;
    made->settings = *settings;
    made->context = (struct worker_context){.service = service,
                                            .outbox = &made->outbox,
                                            .is_front_end = true,
                                            .takes_sets = !settings->threads.workers_have_cpus};
    outbox_init(&made->outbox);
    made->connections = connections_new(service);
    made->next = batch_new();
    if (!made->connections || !made->next)
        return FAIL_MEMORY(error);
    return listen_on(made, settings->endpoint, error);
}

covey_status front_start(struct front *front, covey_error *error) {
    front->running = workers_start(&front->workers, front->settings.threads.workers,
                                   front->settings.zmq, front->service, &front->outbox) &&
                     thread_start(&front->thread, "covey-front", run, front);
    return front->running ? COVEY_OK : FAIL(error, COVEY_UNAVAILABLE, "cannot start the workers");
}

void front_check_clients(struct front *front) {
    front->check_due = true;
    outbox_wake(&front->outbox);
}

void front_stop(struct front *front) {
    if (!front)
        return;
    if (front->running) {
        front->stopping = true;
        outbox_wake(&front->outbox);
        pthread_join(front->thread, NULL);
        front->running = false;
    }
    workers_stop(&front->workers);
}

void front_destroy(struct front *front) {
    if (!front)
        return;
    send_replies(front);
    if (front->router)
        connections_say_goodbye(front->connections, front->router);
    workers_free(&front->workers);
    outbox_free(&front->outbox);
    if (front->router)
        zmq_close(front->router);
    connections_destroy(front->connections);
    worker_context_free(&front->context);
    free(front->next);
    free(front);
}
