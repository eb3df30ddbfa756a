#include "server/workers.h"

#include "base/thread.h"

#include <stdio.h>
#include <stdlib.h>

struct worker {
    pthread_t thread;
    bool running;
    void *feed; /* the front end's end */
    void *intake;
    unsigned batches; /* handed over and not back yet */
    struct worker_context context;
};

static void *run(void *argument) {
    struct worker *worker = argument;
    for (;;) {
        struct batch *batch = NULL;
        if (zmq_recv(worker->intake, &batch, sizeof(struct batch *), 0) < 0 && zmq_errno() == EINTR)
            continue;
        if (!batch)
            return NULL;
        size_t count = batch->count;
        work_move(&worker->context.work, &batch->work);
        worker->context.work.now = clock_now();
        dispatch_batch(&worker->context, batch->messages + batch->first, count - batch->first);
        outbox_put(worker->context.outbox, batch);
        work_finish(&worker->context.work);
    }
}

static bool worker_start(struct worker *worker, void *zmq, unsigned number) {
    char address[48];
    snprintf(address, sizeof address, "inproc://covey-worker-%u", number);
    worker->feed = zmq_socket(zmq, ZMQ_PAIR);
    worker->intake = zmq_socket(zmq, ZMQ_PAIR);
    worker->running = worker->feed && worker->intake && zmq_bind(worker->feed, address) == 0 &&
                      zmq_connect(worker->intake, address) == 0 &&
                      thread_start(&worker->thread, "covey-worker", run, worker);
    return worker->running;
}

bool workers_start(struct workers *workers, unsigned count, void *zmq, struct service *service,
                   struct outbox *outbox) {
    workers->all = calloc(count, sizeof *workers->all);
    bool started = workers->all != NULL;
    while (started && workers->count < count) {
        struct worker *worker = &workers->all[workers->count++];
        worker->context = (struct worker_context){.service = service, .outbox = outbox};
        started = worker_start(worker, zmq, workers->count);
    }
    return started;
}

static void feed(struct worker *worker, struct batch *batch) {
    while (zmq_send(worker->feed, &batch, sizeof(struct batch *), 0) < 0 && zmq_errno() == EINTR)
        continue;
}

void workers_stop(struct workers *workers) {
    for (struct worker *worker = workers->all; worker && worker < workers->all + workers->count;
         worker++) {
        if (worker->running) {
            feed(worker, NULL);
            pthread_join(worker->thread, NULL);
            worker->running = false;
        }
    }
}

void workers_free(struct workers *workers) {
    for (unsigned i = 0; i < workers->count; i++) {
        struct worker *worker = &workers->all[i];
        if (worker->feed)
            zmq_close(worker->feed);
        if (worker->intake)
            zmq_close(worker->intake);
        worker_context_free(&worker->context);
    }
    free(workers->all);
}

bool workers_have_room(const struct workers *workers) {
    return workers->batches < 2 * workers->count;
}

/* The first of the least busy, so that under a light load one worker stays warm. */
void workers_give(struct workers *workers, struct batch *batch) {
    struct worker *best = workers->all;
    for (struct worker *worker = best; worker < workers->all + workers->count; worker++) {
        if (worker->batches < best->batches)
            best = worker;
    }
    best->batches++;
    workers->batches++;
    batch->worker = best;
    batch->count += 0; /* a release, for ThreadSanitizer */
    feed(best, batch);
}

void workers_take_back(struct workers *workers, const struct batch *batch) {
    batch->worker->batches--;
    workers->batches--;
}
