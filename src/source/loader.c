/* Source type "zmq": loaders that answer the client protocol. A load takes no thread and no socket
 * of its own, so this kind is its own driver. */
#include "source/loader_requests.h"
#include "transport/channel.h"
#include "transport/context.h"
#include "wire/endpoint.h"

#include <stdlib.h>

static void serve(struct loader_task *task, struct loader_calls *calls) {
    struct loader *loader = OWNER_OF(task, struct loader, task);
    struct source *source = loader->source;
    loader->calls = calls;
    pthread_mutex_lock(&source->lock);
    bool stopping = source->stopping;
    pthread_mutex_unlock(&source->lock);
    if (stopping)
        loader_requests_cancel(loader);
    while (loader_requests_start_next(loader))
        continue;
    driver_finish(source, &loader->finished);
}

static covey_status open_loader(struct source *source, covey_error *error) {
    covey_status status = loader_thread_start(source->host.loader_thread, error);
    if (status != COVEY_OK)
        return status;
    const struct text_list *endpoints = &source->settings->endpoints;
    struct loader *loader = calloc(1, sizeof *loader);
    if (!loader || !(loader->balancer = balancer_new(endpoints, &source->host))) {
        free(loader);
        return FAIL_MEMORY(error);
    }
    loader->source = source;
    loader->task.run = serve;
    list_init(&loader->task.link);
    list_init(&loader->requests);
    list_init(&loader->finished);
    source->state = loader;
    return COVEY_OK;
}

static void post(struct source *source) {
    loader_thread_post(source->host.loader_thread, &((struct loader *)source->state)->task);
}

static void wake(struct source *source, struct list *failed) {
    (void)failed;
    post(source);
}

static void close_loader(struct source *source) {
    struct loader *loader = source->state;
    loader_thread_await(source->host.loader_thread, &loader->task);
    free(loader->balancer);
    free(loader);
}

/* Only the handshake is tried, since a loader need answer nothing but loads. */
static covey_status dial_each(const struct job *job, covey_error *error) {
    const struct source_settings *settings = job->settings;
    void *zmq = zmq_ctx_new();
    covey_status status = zmq ? context_start(zmq, error) : FAIL_MEMORY(error);
    for (size_t i = 0; i < settings->endpoints.count && status == COVEY_OK; i++) {
        const char *endpoint = settings->endpoints.items[i];
        struct channel channel = {0};
        covey_error fault;
        if (channel_connect(&channel, zmq, endpoint, &settings->credentials, job->deadline, -1,
                            &fault) != COVEY_OK)
            status = FAIL(error, COVEY_UNAVAILABLE, "%s %s", endpoint, fault.message);
        channel_close(&channel);
    }
    if (zmq)
        zmq_ctx_term(zmq);
    return status;
}

/* A loader often starts after the node, so only a strict check dials it. */
static covey_status check(const struct source_check *check, covey_error *error) {
    const struct source_settings *settings = check->job.settings;
    if (settings->endpoints.count == 0)
        return FAIL(error, COVEY_BAD_REQUEST, "a zmq source needs an endpoint");
    covey_status status = COVEY_OK;
    for (size_t i = 0; i < settings->endpoints.count && status == COVEY_OK; i++)
        status = endpoint_check(settings->endpoints.items[i], false, error);
    return status == COVEY_OK && check->is_strict ? dial_each(&check->job, error) : status;
}

static const struct source_driver driver = {open_loader, wake, post, close_loader};

const struct source_kind loader_kind = {.name = "zmq", .check = check, .driver = &driver};
