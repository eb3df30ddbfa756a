/* Source type "zmq": loaders that answer the client protocol. Each thread has its own channel to
 * each endpoint, with one request on it at most, and closes a channel that it gives up on. So a
 * late reply cannot be taken for the next one. */
#include "source/kind.h"

#include "source/loader_codec.h"
#include "transport/channel.h"
#include "wire/endpoint.h"

#include <pthread.h>
#include <stdlib.h>

#define CONNECT_TIMEOUT (3 * SECOND)
/* After a failure, an endpoint is avoided for a while. The back-off grows with the time that the
 * failure took to show. So a silent machine delays few loads, and a restarted process is soon used
 * again. */
#define SHORTEST_BACKOFF (100 * MILLISECOND)
#define LONGEST_BACKOFF (30 * SECOND)

/* The load and health of each endpoint, shared by all of the source's threads. */
struct balancer {
    pthread_mutex_t lock;
    size_t next;
    size_t count;
    struct endpoint_health {
        unsigned requests; /* under way */
        bool failing;
        micros retry_at;
    } endpoints[];
};

struct connection {
    uint64_t last_id;
    struct buffer request;
    struct reader reader;
    size_t count;
    struct endpoint_channel {
        struct channel channel;
        bool tried; /* in this job */
    } channels[];
};

static void *balancer_new(const struct job *job) {
    size_t count = job->settings->endpoints.count;
    struct balancer *balancer =
        calloc(1, sizeof *balancer + count * sizeof(struct endpoint_health));
    if (balancer) {
        pthread_mutex_init(&balancer->lock, NULL);
        balancer->count = count;
    }
    return balancer;
}

static void balancer_destroy(void *shared) {
    struct balancer *balancer = shared;
    pthread_mutex_destroy(&balancer->lock);
    free(balancer);
}

/* Lower is better. A failing endpoint gets one request at a time, as a probe. */
static uint64_t rank(const struct endpoint_health *health, micros now) {
    bool backing_off = health->failing && (now < health->retry_at || health->requests);
    return (uint64_t)backing_off << 32 | health->requests;
}

/* Picks the least busy endpoint that this job has not tried, round-robin among equals. */
static size_t choose(struct balancer *balancer, struct connection *connection) {
    micros now = clock_now();
    pthread_mutex_lock(&balancer->lock);
    size_t best = 0;
    uint64_t best_rank = UINT64_MAX;
    for (size_t i = 0; i < balancer->count; i++) {
        size_t at = (balancer->next + i) % balancer->count;
        if (!connection->channels[at].tried && rank(&balancer->endpoints[at], now) < best_rank) {
            best = at;
            best_rank = rank(&balancer->endpoints[at], now);
        }
    }
    balancer->next = best + 1;
    balancer->endpoints[best].requests++;
    pthread_mutex_unlock(&balancer->lock);
    connection->channels[best].tried = true;
    return best;
}

/* Records how a request that took `spent` has ended. `fault` is NULL if the loader replied. */
static void report(const struct job *job, size_t at, const covey_error *fault, micros spent) {
    struct balancer *balancer = job->shared;
    struct endpoint_health *health = &balancer->endpoints[at];
    micros backoff = LESSER(SHORTEST_BACKOFF + 4 * spent, LONGEST_BACKOFF);
    pthread_mutex_lock(&balancer->lock);
    bool changed = health->failing != (fault != NULL);
    health->requests--;
    health->failing = fault != NULL;
    health->retry_at = fault ? clock_now() + backoff : 0;
    pthread_mutex_unlock(&balancer->lock);

    const char *endpoint = job->settings->endpoints.items[at];
    if (changed && fault)
        LOG_WARN(job->host->log, "group %s: the loader at %s %s", job->host->group, endpoint,
                 fault->message);
    else if (changed)
        LOG_NOTE(job->host->log, "group %s: the loader at %s answers again", job->host->group,
                 endpoint);
}

/* Sends the job over a connected channel, and answers its loads if a proper reply comes. */
static covey_status exchange(const struct job *job, struct connection *connection,
                             struct channel *channel, covey_error *error) {
    struct loader_request request = {
        .id = ++connection->last_id,
        .group = job->host->group,
        .loads = job->loads,
        .count = job->count,
        .batched = job->settings->batch > 0,
    };
    buffer_reset(&connection->request);
    loader_encode(&connection->request, &request, job->deadline - clock_now());
    if (connection->request.failed) {
        job_fail(job, COVEY_OVERLOADED, "out of memory");
        return COVEY_OK;
    }
    covey_status status = channel_send(channel, buffer_bytes(&connection->request), error);
    if (status != COVEY_OK)
        return status;
    covey_bytes frame;
    status = channel_receive(channel, job->deadline, job->stop, &frame, error);
    if (status != COVEY_OK)
        return FAIL(error, status, "%s during a load", error->message);
    status = loader_decode(&connection->reader, frame, &request, error);
    if (status == COVEY_OVERLOADED)
        job_fail(job, status, error->message);
    else if (status != COVEY_OK)
        return FAIL(error, COVEY_SOURCE_ERROR, "sent a malformed reply: %s", error->message);
    channel_release(channel);
    return COVEY_OK;
}

/* Tries the best of the `left` endpoints. True if the job is done; otherwise `error` says why. */
static bool try_next(const struct job *job, struct connection *connection, size_t left,
                     covey_error *error) {
    size_t at = choose(job->shared, connection);
    const char *endpoint = job->settings->endpoints.items[at];
    struct channel *channel = &connection->channels[at].channel;
    micros began = clock_now();
    micros connect_timeout = LESSER((job->deadline - began) / (micros)left, CONNECT_TIMEOUT);
    covey_status status =
        channel_connect(channel, job->host->zmq, endpoint, &job->settings->credentials,
                        began + connect_timeout, job->stop, error);
    if (status == COVEY_OK)
        status = exchange(job, connection, channel, error);
    if (status != COVEY_OK)
        channel_close(channel);

    bool stopped = status == COVEY_TIMEOUT && clock_now() < job->deadline && job_is_over(job);
    if (!stopped)
        report(job, at, status == COVEY_OK ? NULL : error,
               status == COVEY_TIMEOUT ? clock_now() - began : 0);
    if (status == COVEY_OK)
        return true;
    if (status == COVEY_TIMEOUT && job_is_over(job)) {
        error_format(error, status, "the loader at %s had not answered", endpoint);
        job_give_up(job, error->message);
        return true;
    }
    error_format(error, status, "the loader at %s %s", endpoint, error->message);
    return false;
}

static void load(const struct job *job, void **slot) {
    size_t count = job->settings->endpoints.count;
    if (!*slot)
        *slot = calloc(1, sizeof(struct connection) + count * sizeof(struct endpoint_channel));
    struct connection *connection = *slot;
    if (!connection) {
        job_fail(job, COVEY_OVERLOADED, "out of memory");
        return;
    }
    connection->count = count;
    for (size_t i = 0; i < count; i++)
        connection->channels[i].tried = false;

    covey_error faults = {0};
    for (size_t left = count; left > 0; left--) {
        covey_error error;
        if (try_next(job, connection, left, &error))
            return;
        error_format(&faults, error.status, "%s%s%s", faults.message, left < count ? "; " : "",
                     error.message);
    }
    job_fail(job, COVEY_SOURCE_ERROR, faults.message);
}

static void disconnect(void *context) {
    struct connection *connection = context;
    for (size_t i = 0; i < connection->count; i++)
        channel_close(&connection->channels[i].channel);
    buffer_free(&connection->request);
    reader_free(&connection->reader);
    free(connection);
}

/* A loader often starts after the node, so none is dialled here. */
static covey_status check(const struct job *job, covey_error *error) {
    const struct source_settings *settings = job->settings;
    if (settings->endpoints.count == 0)
        return FAIL(error, COVEY_BAD_REQUEST, "a zmq source needs an endpoint");
    covey_status status = COVEY_OK;
    for (size_t i = 0; i < settings->endpoints.count && status == COVEY_OK; i++)
        status = endpoint_check(settings->endpoints.items[i], false, error);
    return status;
}

const struct source_kind loader_kind = {
    .name = "zmq",
    .check = check,
    .share = balancer_new,
    .unshare = balancer_destroy,
    .load = load,
    .disconnect = disconnect,
};
