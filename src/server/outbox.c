#include "server/outbox.h"

#include "base/random.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define ADDRESS "inproc://covey-front"

void outbox_init(struct outbox *outbox) {
    *outbox = (struct outbox){0};
    pthread_mutex_init(&outbox->lock, NULL);
    pthread_mutex_init(&outbox->wakeup_lock, NULL);
    pthread_cond_init(&outbox->filled, NULL);
    list_init(&outbox->batches);
    snprintf(outbox->wakeup_id, sizeof outbox->wakeup_id, "%016" PRIx64, random_seed());
}

bool outbox_connect(struct outbox *outbox, void *zmq, void *router) {
    int zero = 0;
    outbox->wakeup_socket = zmq_socket(zmq, ZMQ_DEALER);
    return outbox->wakeup_socket && zmq_bind(router, ADDRESS) == 0 &&
           zmq_setsockopt(outbox->wakeup_socket, ZMQ_LINGER, &zero, sizeof zero) == 0 &&
           zmq_setsockopt(outbox->wakeup_socket, ZMQ_SNDHWM, &zero, sizeof zero) == 0 &&
           zmq_setsockopt(outbox->wakeup_socket, ZMQ_ROUTING_ID, outbox->wakeup_id,
                          strlen(outbox->wakeup_id)) == 0 &&
           zmq_connect(outbox->wakeup_socket, ADDRESS) == 0;
}

void outbox_free(struct outbox *outbox) {
    if (outbox->wakeup_socket)
        zmq_close(outbox->wakeup_socket);
    pthread_mutex_destroy(&outbox->wakeup_lock);
    pthread_cond_destroy(&outbox->filled);
    pthread_mutex_destroy(&outbox->lock);
}

static void send_wakeup(struct outbox *outbox) {
    pthread_mutex_lock(&outbox->wakeup_lock);
    while (zmq_send(outbox->wakeup_socket, "", 0, ZMQ_DONTWAIT) < 0 && zmq_errno() == EINTR)
        continue;
    pthread_mutex_unlock(&outbox->wakeup_lock);
}

/* The front end is woken with `lock` released, or it would wake only to wait for that. */
void outbox_put(struct outbox *outbox, struct batch *batch) {
    pthread_mutex_lock(&outbox->lock);
    if (batch)
        list_append(&outbox->batches, &batch->link);
    bool by_message = outbox->wake_by_message;
    outbox->has_work = true;
    outbox->wake_by_message = false;
    pthread_mutex_unlock(&outbox->lock);
    if (by_message)
        send_wakeup(outbox);
    else
        pthread_cond_signal(&outbox->filled);
}

void outbox_wake(struct outbox *outbox) {
    outbox_put(outbox, NULL);
}

void outbox_reply(struct outbox *outbox, struct envelope *envelope, struct buffer *reply) {
    struct batch *batch = malloc(sizeof *batch + sizeof(struct message));
    if (batch && connection_wrap(envelope->connection, reply, &batch->messages[0].frame)) {
        batch->worker = NULL;
        batch->first = 0;
        atomic_init(&batch->count, 1);
        batch->messages[0].envelope = *envelope;
        *envelope = (struct envelope){0};
        outbox_put(outbox, batch);
    } else {
        envelope_drop(envelope);
        free(batch);
    }
    buffer_free(reply);
}

void outbox_take(struct outbox *outbox, struct list *batches) {
    list_init(batches);
    if (!atomic_load_explicit(&outbox->has_work, memory_order_relaxed))
        return;
    pthread_mutex_lock(&outbox->lock);
    list_move(batches, &outbox->batches);
    outbox->has_work = false;
    pthread_mutex_unlock(&outbox->lock);
}

bool outbox_may_sleep(struct outbox *outbox) {
    pthread_mutex_lock(&outbox->lock);
    bool may_sleep = outbox->wake_by_message = !outbox->has_work;
    pthread_mutex_unlock(&outbox->lock);
    return may_sleep;
}

void outbox_woken(struct outbox *outbox) {
    pthread_mutex_lock(&outbox->lock);
    outbox->wake_by_message = false;
    pthread_mutex_unlock(&outbox->lock);
}

void outbox_wait(struct outbox *outbox) {
    pthread_mutex_lock(&outbox->lock);
    while (!outbox->has_work)
        pthread_cond_wait(&outbox->filled, &outbox->lock);
    pthread_mutex_unlock(&outbox->lock);
}
