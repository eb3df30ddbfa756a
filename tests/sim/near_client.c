/* Clients with the C client's near cache. Their clocks may run 1% fast or slow, and they freeze,
 * are cut off and crash. They never notice that a connection has closed, and their messages
 * overtake each other. A hit is judged as a read of the node that gave the copy. */
#include "sim/sim.h"

#include "cache/client_lease.h"
#include "cache/read.h"
#include "client/near.h"

#include <inttypes.h>
#include <stdlib.h>

#define TICK (10 * MILLISECOND)

/* A frame between a client and a node, either way. */
struct message {
    struct event event;
    struct near_client *client;
    unsigned client_run;
    struct node *node;
    unsigned node_run;
    struct buffer frame;
    /* For a get and its reply: */
    int key;
    struct near_request request;
    bool is_get;
};

struct client_path {
    struct reply_path path;
    struct message request;
};

struct near_read {
    struct read read;
    struct message request;
    struct key_name name;
    uint64_t holder;
};

static micros clock_of(const struct near_client *client) {
    micros now = client->sim->now;
    return client->clock_offset + now + now * client->drift / 100;
}

static bool is_awake(const struct near_client *client) {
    return client->sim->now >= client->frozen_until;
}

static void judge_hit(struct near_client *client, int key, const covey_value *copy) {
    struct sim *sim = client->sim;
    const uint8_t *bytes = covey_value_data(copy);
    struct asking asking = {.node = &sim->nodes[bytes[0]], .began = sim->now};
    struct answer answer = {
        .entry = entry_new(covey_text(""), bytes_of(bytes + 1, covey_value_size(copy) - 1))};
    sim_trace(sim, key, "client %d has a copy from %s: %s", client->index, asking.node->name,
              quote(entry_value(answer.entry)).text);
    if (answer.entry->value_size > 0)
        check_value(&asking, key, sim->keys[key].floor, &answer);
    else
        check_not_found(&asking, key, sim->keys[key].floor);
    answer_release(&answer);
    sim->near_hits++;
}

static bool try_near(struct near_client *client, int key) {
    covey_value *copy;
    if (!near_get(client->near, covey_text("g"), covey_text(key_name(key).text), clock_of(client),
                  &copy))
        return false;
    judge_hit(client, key, copy);
    covey_value_release(copy);
    return true;
}

static void post(const struct message *like, struct buffer *frame, bool to_node);

static void send_to_node(struct near_client *client, struct node *node, struct buffer *frame) {
    if (frame->size > 0)
        post(&(struct message){.client = client, .client_run = client->run, .node = node}, frame,
             true);
}

/* A copy starts with the index of the node that gave it. */
static void keep(const struct message *message, const struct reply *reply) {
    struct buffer copy = {0};
    buffer_append(&copy, &(uint8_t){(uint8_t)message->node->index}, 1);
    buffer_append(&copy, reply->message.data, reply->message.size);
    near_keep(&message->request, reply, 0, covey_text("g"), covey_text(key_name(message->key).text),
              &(covey_bytes){copy.data, copy.size});
    buffer_free(&copy);
}

static void client_receives(struct sim *sim, const struct message *message) {
    struct near_client *client = message->client;
    struct reply reply;
    struct buffer answer = {0};
    if (reply_decode(&sim->reader, buffer_bytes(&message->frame), &reply, NULL) != COVEY_OK)
        abort();
    if (message->is_get) {
        keep(message, &reply);
        return;
    }
    sim_trace(sim, ANY_KEY, "client %d gets from %s: %s %" PRIu64 ", %" PRIu64 " ms", client->index,
              message->node->name, reply.has_id ? "lease" : "recall",
              read_count(reply.result, "serial"), read_count(reply.result, "lease_ms"));
    near_receive(client->leases[message->node->index], &reply, clock_of(client), &answer);
    send_to_node(client, message->node, &answer);
}

static void send_on_path(struct reply_path *path, struct buffer *frame) {
    post(&((struct client_path *)path)->request, frame, false);
}

static void release_path(struct reply_path *path) {
    free(path);
}

static void read_done(struct task *task, struct deferred_work *work) {
    struct near_read *reading = OWNER_OF(task, struct near_read, read.done);
    struct read *read = &reading->read;
    micros keep_for =
        reading->holder && reading->request.node->cache
            ? client_lease_grant(work, read->group, read->key, &read->answer, reading->holder)
            : 0;
    if (keep_for > 0) {
        struct buffer frame = {0};
        put_array(&frame, 4);
        put_uint(&frame, 0);
        put_text(&frame, "ok");
        put_bin(&frame, read->answer.entry ? entry_value(read->answer.entry) : covey_text(""));
        put_map(&frame, 1);
        put_text(&frame, "keep_ms");
        put_array(&frame, 1);
        put_uint(&frame, (uint64_t)(keep_for / MILLISECOND));
        post(&reading->request, &frame, false);
        reading->request.node->sim->hot_near_copies += read->answer.via == VIA_HOT;
    }
    answer_release(&read->answer);
    free(reading);
}

static void serve_get(const struct message *message, struct deferred_work *work) {
    struct near_read *reading = sim_allocate(sizeof *reading);
    struct group *group = message->node->group;
    reading->request = *message;
    reading->name = key_name(message->key);
    reading->holder = client_lease_holder(group, message->request.number);
    reading->read = (struct read){.done.run = read_done,
                                  .group = group,
                                  .key = covey_text(reading->name.text),
                                  .deadline.due = work->now + SECOND};
    cache_read(work, &reading->read);
}

static void serve_lease(struct sim *sim, const struct message *message,
                        struct deferred_work *work) {
    struct client_leases *leases = cache_client_leases(work->cache);
    msgpack_object root;
    struct request request;
    if (reader_decode(&sim->reader, buffer_bytes(&message->frame), &root, NULL) ||
        request_decode(&root, &request, NULL))
        abort();
    if (request.op == OP_END_LEASE) {
        client_lease_end(work, leases, request.lease);
        return;
    }
    struct client_path *back = sim_allocate(sizeof *back);
    *back = (struct client_path){{NULL, send_on_path, release_path}, *message};
    client_lease_renew(
        work, leases,
        &(struct lease_request){request.id, request.lease, request.serial, &back->path});
}

static void node_receives(struct sim *sim, struct message *message) {
    struct deferred_work work;
    message->node_run = message->node->run;
    node_begin(message->node, &work);
    if (message->is_get)
        serve_get(message, &work);
    else
        serve_lease(sim, message, &work);
    node_finish(message->node, &work);
}

static void deliver(struct sim *sim, struct event *event, bool cancelled) {
    struct message *message = (struct message *)event;
    const struct near_client *client = message->client;
    bool to_node = event->node != NULL;
    micros wait = GREATER(client->cut_until, to_node ? 0 : client->frozen_until) - sim->now;
    if (!cancelled && wait > 0) {
        timers_add(&sim->events, &event->timer, sim->now + wait + network_latency(sim));
        return;
    }
    if (!cancelled && to_node && message->node->cache)
        node_receives(sim, message);
    else if (!cancelled && !to_node && message->client_run == client->run)
        client_receives(sim, message);
    buffer_free(&message->frame);
    free(message);
}

static void post(const struct message *like, struct buffer *frame, bool to_node) {
    struct sim *sim = like->client->sim;
    if (sim_chance(sim, sim->loss) || (!to_node && like->node_run != like->node->run)) {
        buffer_free(frame);
        return;
    }
    struct message *message = sim_schedule(sim, sizeof *message, sim->now + network_latency(sim),
                                           to_node ? like->node : NULL, deliver);
    struct event event = message->event;
    *message = *like;
    message->event = event;
    message->frame = *frame;
}

static void restart(struct near_client *client) {
    near_destroy(client->near);
    client->run++;
    client->near = near_new(MIB, client->sim->seed);
    memset(client->leases, 0, sizeof client->leases);
    client->frozen_until = 0;
}

static void tick(struct sim *sim, struct event *event, bool cancelled) {
    if (cancelled) {
        free(event);
        return;
    }
    timers_add(&sim->events, &event->timer, sim->now + TICK);
    for (int i = 0; i < sim->near_client_count; i++) {
        struct near_client *client = &sim->near_clients[i];
        for (int node = 0; is_awake(client) && node < sim->node_count; node++) {
            struct buffer frame = {0};
            if (!client->leases[node])
                client->leases[node] = near_add_lease(client->near);
            if (clock_of(client) >= near_renewal_due(client->leases[node]))
                near_renew(client->leases[node], clock_of(client), &frame);
            send_to_node(client, &sim->nodes[node], &frame);
        }
    }
}

struct near_client *near_client_add(struct sim *sim, int drift) {
    if (sim->near_client_count == 0)
        sim_schedule(sim, sizeof(struct event), sim->now, NULL, tick);
    struct near_client *client = &sim->near_clients[sim->near_client_count];
    *client = (struct near_client){.sim = sim,
                                   .index = sim->near_client_count++,
                                   .drift = drift,
                                   .clock_offset = SECOND + sim_below(sim, 1000 * SECOND)};
    restart(client);
    return client;
}

void near_clients_destroy(struct sim *sim) {
    for (int i = 0; i < sim->near_client_count; i++)
        near_destroy(sim->near_clients[i].near);
    sim->near_client_count = 0;
}

bool near_client_read(struct near_client *client, struct node *node, int key) {
    if (!is_awake(client))
        return false;
    if (try_near(client, key))
        return true;
    post(&(struct message){.client = client,
                           .client_run = client->run,
                           .node = node,
                           .key = key,
                           .request =
                               near_begin_request(client->leases[node->index], clock_of(client)),
                           .is_get = true},
         &(struct buffer){0}, true);
    return false;
}

static void look_at_everything(struct sim *sim, struct event *event, bool cancelled) {
    free(event);
    for (int i = 0; !cancelled && i < sim->near_client_count; i++) {
        for (int key = 0; is_awake(&sim->near_clients[i]) && key < sim->key_count; key++)
            try_near(&sim->near_clients[i], key);
    }
}

void near_clients_look_at(struct sim *sim, micros at) {
    if (sim->near_client_count > 0)
        sim_schedule(sim, sizeof(struct event), at, NULL, look_at_everything);
}

void near_client_freeze(struct near_client *client, micros duration) {
    sim_trace(client->sim, ANY_KEY, "client %d freezes for %" PRId64 " ms", client->index,
              duration / MILLISECOND);
    client->frozen_until = GREATER(client->frozen_until, client->sim->now + duration);
    near_clients_look_at(client->sim, client->frozen_until); /* before it reads its recalls */
}

void near_client_cut(struct near_client *client, micros duration) {
    sim_trace(client->sim, ANY_KEY, "client %d is cut off for %" PRId64 " ms", client->index,
              duration / MILLISECOND);
    client->cut_until = GREATER(client->cut_until, client->sim->now + duration);
}

void near_client_stop(struct near_client *client, bool in_order) {
    struct sim *sim = client->sim;
    sim_trace(sim, ANY_KEY, "client %d %s", client->index, in_order ? "closes" : "crashes");
    for (int node = 0; in_order && node < sim->node_count && client->leases[node]; node++) {
        struct buffer frame = {0};
        near_end(client->leases[node], &frame);
        send_to_node(client, &sim->nodes[node], &frame);
    }
    restart(client);
}
