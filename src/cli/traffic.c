/* A request's id is the index of its slot. Sockets are waited for in epoll, as in
 * transport/links.c: one that has been signalled is read until it is empty, which rearms the
 * signal. */
#include "cli/traffic.h"

#include "base/random.h"
#include "base/thread.h"
#include "client/call.h"

#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { EVENTS_AT_ONCE = 64 };

struct slot {
    micros sent; /* 0 while it is free */
    size_t key_count;
    bool is_set;
    struct buffer key; /* the last one */
};

struct traffic {
    const struct traffic_plan *plan;
    struct workload *workload;
    struct totals *totals;
    covey_error *error; /* its status is the run's */
    struct channel *channels;
    struct slot *slots;
    size_t in_flight;
    int epoll;
    micros now;
    micros last_reply;
    micros end;
    char *value;
    struct buffer keys;
    struct buffer frame;
    struct reader reader;
};

/* Puts up to `most` keys in `traffic->keys`. */
static void take_keys(struct traffic *traffic, struct slot *slot, size_t most) {
    covey_bytes key;
    for (slot->key_count = 0; slot->key_count < most && traffic->now < traffic->end &&
                              workload_next(traffic->workload, &key, traffic->error) == COVEY_OK;
         slot->key_count++) {
        put_bin(&traffic->keys, key);
        buffer_reset(&slot->key);
        buffer_append(&slot->key, key.data, key.size);
    }
}

static void send_next(struct traffic *traffic, size_t index, bool was_missed) {
    const struct traffic_plan *plan = traffic->plan;
    struct slot *slot = &traffic->slots[index];
    struct buffer *frame = &traffic->frame;
    buffer_reset(&traffic->keys);
    slot->is_set = was_missed || random_fraction(&traffic->workload->random) < plan->writes;
    if (was_missed)
        put_bin(&traffic->keys, buffer_bytes(&slot->key));
    else
        take_keys(traffic, slot, slot->is_set ? 1 : plan->batch);
    if (slot->key_count == 0)
        return;
    bool is_batch = !slot->is_set && plan->batch > 1;
    buffer_reset(frame);
    put_array(frame, 5 + slot->is_set);
    put_uint(frame, index);
    put_text(frame, slot->is_set ? "set" : is_batch ? "mget" : "get");
    put_text(frame, plan->group);
    if (is_batch)
        put_array(frame, slot->key_count);
    buffer_append(frame, traffic->keys.data, traffic->keys.size);
    if (slot->is_set)
        put_bin(frame, bytes_of(traffic->value, plan->value_size));
    put_map(frame, 1);
    put_uint_field(frame, "timeout_ms", (uint64_t)(plan->timeout / MILLISECOND));
    if (frame->failed || traffic->keys.failed || slot->key.failed)
        error_format(traffic->error, COVEY_OVERLOADED, "out of memory");
    else if (zmq_send(traffic->channels[index / plan->depth].dial.socket, frame->data, frame->size,
                      ZMQ_DONTWAIT) < 0)
        error_format(traffic->error, COVEY_UNAVAILABLE, "cannot send: %m");
    slot->sent = traffic->now;
    traffic->in_flight++;
}

static void count_failure(struct totals *totals, size_t keys, covey_status status,
                          covey_bytes message) {
    if (totals->failed == 0)
        error_format(&totals->first_failure, status, "%.*s", (int)message.size,
                     (const char *)message.data);
    totals->failed += keys;
}

static void count_item(struct totals *totals, const msgpack_object *item) {
    covey_bytes text = covey_text("");
    covey_status status = COVEY_UNAVAILABLE;
    if (read_is(item, MSGPACK_OBJECT_NIL)) {
        totals->not_found++;
    } else if (read_bytes(read_item(item, 0), &text)) {
        status_parse(text, &status);
        read_bytes(read_item(item, 1), &text);
        count_failure(totals, 1, status, text);
    } else {
        totals->found++;
    }
}

static void take_reply(struct traffic *traffic, covey_bytes frame) {
    const struct traffic_plan *plan = traffic->plan;
    struct totals *totals = traffic->totals;
    struct reply reply;
    if (reply_decode(&traffic->reader, frame, &reply, NULL) != COVEY_OK || !reply.has_id ||
        reply.id >= plan->connections * plan->depth || !traffic->slots[reply.id].sent) {
        error_format(traffic->error, COVEY_UNAVAILABLE, "a reply is malformed");
        return;
    }
    struct slot *slot = &traffic->slots[reply.id];
    traffic->last_reply = traffic->now = clock_now();
    latencies_add(&totals->latencies, traffic->now - slot->sent);
    slot->sent = 0;
    traffic->in_flight--;
    if (reply.status != COVEY_OK && reply.status != COVEY_NOT_FOUND)
        count_failure(totals, slot->key_count, reply.status, reply.message);
    else if (slot->is_set)
        totals->sets++;
    else if (plan->batch == 1)
        count_item(totals, reply.result);
    for (size_t i = 0; i < read_length(reply.result); i++)
        count_item(totals, read_item(reply.result, i));
    if (reply.status == COVEY_NO_GROUP || reply.status == COVEY_DENIED)
        *traffic->error = totals->first_failure;
    send_next(traffic, reply.id, plan->sets_misses && reply.status == COVEY_NOT_FOUND);
}

/* True if the socket has been found empty. Reads are bounded so that other sockets do not
 * starve. */
static bool receive(struct traffic *traffic, size_t connection) {
    zmq_msg_t message;
    zmq_msg_init(&message);
    size_t left = traffic->plan->depth + 1;
    for (; left > 0 &&
           zmq_msg_recv(&message, traffic->channels[connection].dial.socket, ZMQ_DONTWAIT) >= 0;
         left--)
        take_reply(traffic, bytes_of(zmq_msg_data(&message), zmq_msg_size(&message)));
    zmq_msg_close(&message);
    return left > 0;
}

static covey_status connect_all(struct traffic *traffic) {
    const struct traffic_plan *plan = traffic->plan;
    for (size_t i = 0; i < plan->connections; i++) {
        struct channel *channel = &traffic->channels[i];
        int descriptor = -1;
        if (client_connect_channel(plan->client, i, channel, traffic->error) != COVEY_OK)
            return traffic->error->status;
        zmq_getsockopt(channel->dial.socket, ZMQ_FD, &descriptor, &(size_t){sizeof descriptor});
        if (epoll_ctl(traffic->epoll, EPOLL_CTL_ADD, descriptor,
                      &(struct epoll_event){.events = EPOLLIN, .data.u64 = i}) != 0)
            return FAIL(traffic->error, COVEY_UNAVAILABLE, "cannot watch a connection: %m");
    }
    return COVEY_OK;
}

static void check_progress(struct traffic *traffic, micros start, micros *next_report) {
    const struct traffic_plan *plan = traffic->plan;
    traffic->now = clock_now();
    if (traffic->now - traffic->last_reply > plan->timeout + SECOND)
        error_format(traffic->error, COVEY_TIMEOUT, "%zu requests were never answered",
                     traffic->in_flight);
    if (traffic->now < *next_report)
        return;
    double seconds = (double)(traffic->now - start) / SECOND;
    double keys = (double)totals_keys(traffic->totals);
    fprintf(stderr, "%s: %.0fs, %.0f keys, %.0f a second\n", plan->doing, seconds, keys,
            keys / seconds);
    *next_report += SECOND;
}

static void run_event_loop(struct traffic *traffic, bool *ready) {
    const struct traffic_plan *plan = traffic->plan;
    micros start = traffic->last_reply = traffic->now = clock_now();
    micros next_report = start + SECOND;
    traffic->end = micros_after(start, plan->duration);
    for (size_t i = 0; i < plan->connections * plan->depth; i++) {
        send_next(traffic, i, false);
        ready[i / plan->depth] = true;
    }
    epoll_ctl(traffic->epoll, EPOLL_CTL_ADD, plan->stop,
              &(struct epoll_event){.events = EPOLLIN | EPOLLONESHOT, .data.u64 = UINT64_MAX});
    for (bool busy = true; traffic->in_flight > 0 && traffic->error->status == COVEY_OK;) {
        struct epoll_event events[EVENTS_AT_ONCE];
        int count = epoll_wait(traffic->epoll, events, EVENTS_AT_ONCE, busy ? 0 : 100);
        for (int i = 0; i < count; i++) {
            if (events[i].data.u64 == UINT64_MAX)
                traffic->end = 0;
            else
                ready[events[i].data.u64] = true;
        }
        busy = false;
        for (size_t i = 0; i < plan->connections; i++) {
            ready[i] = ready[i] && !receive(traffic, i);
            busy |= ready[i];
        }
        check_progress(traffic, start, &next_report);
    }
    traffic->totals->elapsed = GREATER(traffic->last_reply - start, 1);
}

covey_status traffic_run(const struct traffic_plan *plan, struct workload *workload,
                         struct totals *totals, covey_error *error) {
    struct traffic traffic = {.plan = plan,
                              .workload = workload,
                              .totals = totals,
                              .error = error,
                              .channels = calloc(plan->connections, sizeof(struct channel)),
                              .slots = calloc(plan->connections * plan->depth, sizeof(struct slot)),
                              .epoll = epoll_create1(EPOLL_CLOEXEC),
                              .value = malloc(plan->value_size + 1)};
    bool *ready = calloc(plan->connections, sizeof *ready);
    error->status = COVEY_OK;
    if (!traffic.channels || !traffic.slots || !traffic.value || !ready || traffic.epoll < 0) {
        error_format(error, COVEY_OVERLOADED, "out of memory or descriptors");
    } else if (connect_all(&traffic) == COVEY_OK) {
        memset(traffic.value, 'v', plan->value_size);
        run_event_loop(&traffic, ready);
    }
    for (size_t i = 0; traffic.channels && i < plan->connections; i++)
        channel_close(&traffic.channels[i]);
    for (size_t i = 0; traffic.slots && i < plan->connections * plan->depth; i++)
        buffer_free(&traffic.slots[i].key);
    wakeup_close(traffic.epoll);
    buffer_free(&traffic.keys);
    buffer_free(&traffic.frame);
    reader_free(&traffic.reader);
    free(traffic.channels);
    free(traffic.slots);
    free(traffic.value);
    free(ready);
    return error->status;
}
