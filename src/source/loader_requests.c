#include "source/loader_requests.h"

#include "source/loader_calls.h"
#include "source/loader_codec.h"

#include <stdlib.h>

#define CONNECT_TIMEOUT (3 * SECOND)

/* A node that refuses a reply for want of room has sent others, so repeats end by themselves. This
 * is for a loader that only says the same words. */
enum { MOST_REPEATS = 256 };

/* A batch's loads, on their way from one endpoint to the next until each has an answer. The batch
 * holds its place in the queue until then. */
struct request {
    struct list link;
    struct loader *loader;
    struct load_batch *batch;
    struct loader_call call;
    struct loader_request sent;
    size_t endpoint;
    micros began; /* with that endpoint */
    char *faults; /* what has happened at each so far, or NULL */
    unsigned repeats;
    size_t untried;
    bool *tried;
    covey_load *loads[];
};

static void release_batch(struct loader *loader, struct load_batch *batch) {
    pthread_mutex_lock(&loader->source->lock);
    queue_done(&loader->source->queue, batch, clock_now());
    pthread_mutex_unlock(&loader->source->lock);
    free(batch);
}

static void finish_load(struct loader *loader, covey_load *load) {
    if (list_is_empty(&loader->finished))
        loader_thread_post(loader->source->host.loader_thread, &loader->task);
    list_append(&loader->finished, &load->link);
}

static void finish_request(struct request *request) {
    for (size_t i = 0; i < request->sent.count; i++)
        finish_load(request->loader, request->loads[i]);
    release_batch(request->loader, request->batch);
    list_remove(&request->link);
    free(request->faults);
    free(request);
}

static void fail_request(struct request *request, covey_status status, const char *message) {
    for (size_t i = 0; i < request->sent.count; i++)
        load_fail(request->loads[i], status, "%s", message);
    finish_request(request);
}

static void encode(struct loader_call *call, uint64_t id, struct buffer *frame) {
    struct request *request = OWNER_OF(call, struct request, call);
    request->sent.id = id;
    loader_encode(frame, &request->sent, call->deadline - clock_now());
}

static void call_ended(struct loader_call *call, const struct reply *reply,
                       const covey_error *error);

/* With room for the batch's loads, and none in it. NULL when out of memory. */
static struct request *request_new(struct loader *loader, struct load_batch *batch) {
    size_t count = batch->count;
    const struct source_settings *settings = loader->source->settings;
    size_t endpoints = settings->endpoints.count;
    struct request *request = calloc(1, sizeof *request + count * sizeof(covey_load *) + endpoints);
    if (!request)
        return NULL;
    *request = (struct request){
        .loader = loader,
        .batch = batch,
        .call = {.owner = loader,
                 .credentials = &settings->credentials,
                 .deadline = micros_after(batch->began, settings->timeout),
                 .encode = encode,
                 .end = call_ended},
        .sent = {.group = loader->source->host.group,
                 .loads = request->loads,
                 .batched = settings->batch > 0},
        .untried = endpoints,
        .tried = (bool *)&request->loads[count],
    };
    list_append(&loader->requests, &request->link);
    return request;
}

/* To its `endpoint`, which it leaves time to try the others after. */
static void start_call(struct request *request) {
    struct loader *loader = request->loader;
    struct loader_call *call = &request->call;
    request->began = clock_now();
    micros share = (call->deadline - request->began) / (micros)(request->untried + 1);
    call->endpoint = loader->source->settings->endpoints.items[request->endpoint];
    call->connect_by = request->began + LESSER(share, CONNECT_TIMEOUT);
    if (loader_call_start(loader->calls, call))
        balancer_begin(loader->balancer, request->endpoint);
    else
        fail_request(request, COVEY_OVERLOADED, "out of memory");
}

static void send_to_next(struct request *request) {
    request->endpoint = balancer_choose(request->loader->balancer, request->tried, clock_now());
    request->tried[request->endpoint] = true;
    request->untried--;
    start_call(request);
}

/* The request's endpoint has not answered the loads that are left in it. */
static void try_next(struct request *request, const char *fault) {
    covey_error faults;
    error_format(&faults, COVEY_SOURCE_ERROR, "%s%sthe loader at %s %s",
                 request->faults ? request->faults : "", request->faults ? "; " : "",
                 request->call.endpoint, fault);
    if (request->untried == 0 || clock_now() >= request->call.deadline) {
        fail_request(request, faults.status, faults.message);
        return;
    }
    free(request->faults);
    request->faults = strdup(faults.message);
    send_to_next(request);
}

static void end_call_as(struct request *request, enum outcome outcome, const char *fault,
                        micros silence) {
    balancer_end(request->loader->balancer, request->endpoint, outcome, fault, silence,
                 clock_now());
}

static void take_error(struct request *request, const covey_error *error) {
    if (error->status == COVEY_OVERLOADED) {
        end_call_as(request, OUTCOME_NONE, NULL, 0);
        fail_request(request, error->status, error->message);
        return;
    }
    micros now = clock_now();
    bool is_silent = error->status == COVEY_TIMEOUT;
    end_call_as(request, OUTCOME_LOST, error->message, is_silent ? now - request->began : 0);
    if (!is_silent || now < request->call.deadline) {
        try_next(request, error->message);
        return;
    }
    covey_error cause;
    error_format(&cause, COVEY_TIMEOUT, "the loader at %s had not answered",
                 request->call.endpoint);
    for (size_t i = 0; i < request->sent.count; i++)
        load_fail_late(request->loads[i], request->loader->source->settings, cause.message);
    finish_request(request);
}

static enum outcome outcome_of(covey_status status) {
    switch (status) {
    case COVEY_OK:
    case COVEY_NOT_FOUND:
    case COVEY_TOO_LARGE:
        return OUTCOME_ANSWERED;
    case COVEY_SOURCE_ERROR:
    case COVEY_TIMEOUT:
        return OUTCOME_ERROR;
    default:
        return OUTCOME_REFUSED;
    }
}

/* What the reply says of the loader, which is as good as its best answer. Unless that is
 * OUTCOME_ANSWERED for every key, `fault` tells of one that is not. */
static enum outcome judge(const struct request *request, const struct reply *reply,
                          covey_error *fault) {
    enum outcome best = OUTCOME_REFUSED;
    enum outcome worst = OUTCOME_ANSWERED;
    for (size_t i = 0; i < request->sent.count; i++) {
        covey_bytes message;
        covey_status status = loader_status(reply, &request->sent, i, &message);
        if (outcome_of(status) > worst)
            error_format(fault, status, "answered %s%s%.*s", covey_status_name(status),
                         message.size ? ": " : "", (int)LESSER(message.size, sizeof *fault),
                         message.size ? (const char *)message.data : "");
        best = LESSER(best, outcome_of(status));
        worst = GREATER(worst, outcome_of(status));
    }
    return best;
}

/* A refused key goes to the next loader. One that the loader tried and failed does so only if this
 * loader is failing and another is not, or a bad key would cost a load at each. */
static void take_answers(struct request *request, const struct reply *reply) {
    covey_error fault = {0};
    enum outcome outcome = judge(request, reply, &fault);
    end_call_as(request, outcome, fault.message, 0);
    micros now = clock_now();
    bool retries_errors =
        now < request->call.deadline &&
        balancer_has_better(request->loader->balancer, request->endpoint, request->tried);
    size_t left = 0;
    for (size_t i = 0; i < request->sent.count; i++) {
        covey_load *load = request->loads[i];
        covey_bytes message;
        outcome = outcome_of(loader_status(reply, &request->sent, i, &message));
        if (load->longest_ttl < NEVER) /* there is no telling when the reply was made */
            load->longest_ttl = GREATER(load->longest_ttl - (now - request->call.sent), 0);
        if (outcome == OUTCOME_REFUSED || (outcome == OUTCOME_ERROR && retries_errors))
            request->loads[left++] = load;
        else
            finish_load(request->loader, load);
    }
    request->sent.count = left;
    if (left)
        try_next(request, fault.message);
    else
        finish_request(request);
}

static void call_ended(struct loader_call *call, const struct reply *reply,
                       const covey_error *error) {
    struct request *request = OWNER_OF(call, struct request, call);
    covey_error fault;
    if (!reply) {
        take_error(request, error);
    } else if (loader_is_congested(reply) && request->repeats++ < MOST_REPEATS &&
               clock_now() < call->deadline) {
        end_call_as(request, OUTCOME_NONE, NULL, 0);
        start_call(request);
    } else if (loader_answer(reply, &request->sent, &fault) == COVEY_OK) {
        take_answers(request, reply);
    } else {
        error_format(&fault, fault.status, "sent a malformed reply: %s", fault.message);
        take_error(request, &fault);
    }
}

/* Takes over the batch. */
static void start_batch(struct loader *loader, struct load_batch *batch) {
    struct request *request = request_new(loader, batch);
    for (struct list *at; (at = list_take(&batch->loads));) {
        if (request) {
            request->loads[request->sent.count++] = load_at(at);
        } else {
            load_fail(load_at(at), COVEY_OVERLOADED, "out of memory");
            finish_load(loader, load_at(at));
        }
    }
    if (request)
        send_to_next(request);
    else
        release_batch(loader, batch);
}

bool loader_requests_start_next(struct loader *loader) {
    struct source *source = loader->source;
    struct load_batch *batch = malloc(sizeof *batch);
    struct list dropped, unserved;
    list_init(&dropped);
    list_init(&unserved);
    micros now = clock_now();
    pthread_mutex_lock(&source->lock);
    queue_drop(&source->queue, now, &dropped);
    bool taken = batch && queue_take(&source->queue, now, batch);
    if (!batch)
        queue_withdraw(&source->queue, &unserved);
    pthread_mutex_unlock(&source->lock);

    driver_fail_dropped(source, &dropped);
    LIST_EACH (at, &unserved)
        load_fail(load_at(at), COVEY_OVERLOADED, "out of memory");
    list_move(&loader->finished, &dropped);
    list_move(&loader->finished, &unserved);
    if (!taken) {
        free(batch);
        return false;
    }
    start_batch(loader, batch);
    return true;
}

void loader_requests_cancel(struct loader *loader) {
    LIST_EACH (at, &loader->requests) {
        struct request *request = OWNER_OF(at, struct request, link);
        loader_call_cancel(loader->calls, &request->call);
        for (size_t i = 0; i < request->sent.count; i++)
            load_fail_stopped(request->loads[i]);
        finish_request(request);
    }
    loader_calls_disconnect(loader->calls, loader);
}
