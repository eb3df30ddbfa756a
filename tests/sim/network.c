/* Connections as ZeroMQ makes them, only worse: messages overtake each other, as they do in the
 * worker pool; some vanish; and those held up by a cut arrive when it heals, even if their sender
 * has given up on them. */
#include "sim/sim.h"

#include "wire/json.h"

#include <stdlib.h>

#define RECONNECT_DELAY (100 * MILLISECOND)

struct connection {
    struct list link; /* in the dialler's list while it has not closed it */
    unsigned references;
    link_id id;
    struct node *from, *to;
    unsigned to_run; /* 0 until it is established */
    bool broken;
};

struct packet {
    struct event event;
    struct connection *connection;
    bool is_reply;
    struct buffer frame; /* empty for `happening` */
    enum link_event happening;
};

struct return_path {
    struct reply_path path;
    struct connection *connection;
};

static void release(struct connection *connection) {
    if (--connection->references == 0)
        free(connection);
}

static bool is_open(const struct connection *connection) {
    return !list_is_empty(&connection->link);
}

micros network_latency(struct sim *sim) {
    return sim->lag + 50 +
           sim_below(sim, sim_chance(sim, sim->slowness) ? 80 * MILLISECOND : MILLISECOND);
}

static void deliver(struct sim *sim, struct event *event, bool cancelled);

static struct packet *post(struct connection *connection, bool is_reply, struct buffer frame,
                           micros delay) {
    struct sim *sim = connection->from->sim;
    struct packet *packet = sim_schedule(sim, sizeof *packet, sim->now + delay,
                                         is_reply ? connection->from : connection->to, deliver);
    packet->connection = connection;
    packet->is_reply = is_reply;
    packet->frame = frame;
    connection->references++;
    return packet;
}

static void tell_dialler(struct connection *connection, enum link_event happening) {
    post(connection, true, (struct buffer){0}, network_latency(connection->from->sim))->happening =
        happening;
}

static void transmit(struct connection *connection, bool is_reply, struct buffer *frame) {
    struct sim *sim = connection->from->sim;
    bool is_lost = sim_chance(sim, sim->loss);
    if (is_lost)
        sim->lost_at = sim->now;
    if (connection->broken || is_lost)
        buffer_free(frame);
    else
        post(connection, is_reply, *frame, network_latency(sim));
}

static bool always_room(struct reply_path *path) {
    (void)path;
    return true;
}

static void send_reply(struct reply_path *path, struct buffer *frame) {
    struct connection *connection = ((struct return_path *)path)->connection;
    if (connection->to->run == connection->to_run)
        transmit(connection, true, frame);
    else
        buffer_free(frame);
}

static void release_path(struct reply_path *path) {
    release(((struct return_path *)path)->connection);
    free(path);
}

/* Pings would drown the rest, and so would messages about other keys. */
static void trace_message(struct sim *sim, const struct packet *packet, const msgpack_object *body,
                          const char *what) {
    if (!sim->tracing || read_field(body, "members"))
        return;
    struct buffer text = {0};
    json_put_msgpack(&text, body);
    buffer_append(&text, "", 1);
    struct key_name name = key_name(sim->traced_key);
    const struct connection *connection = packet->connection;
    bool names_keys = strstr(text.data, "\"k0") || strstr(text.data, "\"k1");
    if (sim->traced_key == ANY_KEY || (names_keys && strstr(text.data, name.text)) ||
        strstr(text.data, "\"keys\":[]"))
        sim_trace(sim, ANY_KEY, "%s gets from %s: %s %s", packet->event.node->name,
                  (packet->is_reply ? connection->to : connection->from)->name, what, text.data);
    buffer_free(&text);
}

static void hand_request(struct sim *sim, const struct packet *packet, struct deferred_work *work) {
    msgpack_object root;
    struct peer_request request;
    covey_bytes op;
    if (reader_decode(&sim->reader, buffer_bytes(&packet->frame), &root, NULL) ||
        peer_request_decode(&root, &request, NULL) || !read_bytes(read_item(&root, 1), &op))
        abort();
    sim->messages[request.op]++;
    trace_message(sim, packet, request.fields, sim->tracing ? quote(op).text : "");
    struct return_path *back = sim_allocate(sizeof *back);
    *back = (struct return_path){{always_room, send_reply, release_path}, packet->connection};
    packet->connection->references++;
    cluster_serve(packet->event.node->cluster, work, &request, &back->path);
    bool is_read = peer_op_is_read(request.op);
    if (is_read && !list_is_empty(&work->fetches))
        sim_fail(sim, ANY_KEY, "%s forwards a peer's fetch", packet->event.node->name);
}

static void hand_reply(struct sim *sim, const struct packet *packet, struct deferred_work *work) {
    struct cluster *cluster = packet->event.node->cluster;
    struct reply reply;
    if (packet->frame.size == 0) {
        cluster_link_event(cluster, work, packet->connection->id, packet->happening);
    } else if (reply_decode(&sim->reader, buffer_bytes(&packet->frame), &reply, NULL) == COVEY_OK) {
        trace_message(sim, packet, reply.result, covey_status_name(reply.status));
        cluster_link_reply(cluster, work, packet->connection->id, &reply);
    } else {
        abort();
    }
}

enum fate { ARRIVES, IS_LOST, WAITS };

static enum fate fate_of_request(struct connection *connection) {
    struct node *to = connection->to;
    if (!connection->to_run && !is_open(connection))
        return IS_LOST;
    if (!connection->to_run && to->cache)
        connection->to_run = to->run;
    if (connection->to_run == to->run)
        return ARRIVES;
    if (!to->host_down || to->cache) {
        connection->broken = connection->to_run != 0;
        tell_dialler(connection, connection->broken ? LINK_CLOSED : LINK_REFUSED);
    }
    return connection->to_run ? IS_LOST : WAITS;
}

static micros blocked_until(const struct sim *sim, const struct packet *packet) {
    int from = packet->connection->from->index;
    int to = packet->connection->to->index;
    micros cut = packet->is_reply ? sim->cut_until[to][from] : sim->cut_until[from][to];
    return GREATER(cut, sim->stalled_until[from][to]);
}

static void deliver(struct sim *sim, struct event *event, bool cancelled) {
    struct packet *packet = (struct packet *)event;
    struct connection *connection = packet->connection;
    micros wait = blocked_until(sim, packet) - sim->now;
    enum fate fate = cancelled          ? IS_LOST
                     : wait > 0         ? WAITS
                     : packet->is_reply ? (is_open(connection) ? ARRIVES : IS_LOST)
                                        : fate_of_request(connection);
    if (fate == WAITS) {
        post(connection, packet->is_reply, packet->frame,
             wait > 0 ? wait + network_latency(sim) : RECONNECT_DELAY)
            ->happening = packet->happening;
        packet->frame = (struct buffer){0};
    } else if (fate == ARRIVES) {
        struct deferred_work work;
        node_begin(event->node, &work);
        (packet->is_reply ? hand_reply : hand_request)(sim, packet, &work);
        node_finish(event->node, &work);
    }
    buffer_free(&packet->frame);
    release(connection);
    free(packet);
}

static struct connection *find(const struct node *node, link_id id) {
    LIST_EACH (at, &node->connections) {
        if (OWNER_OF(at, struct connection, link)->id == id)
            return OWNER_OF(at, struct connection, link);
    }
    return NULL;
}

static void send_request(void *context, link_id id, const char *endpoint, struct buffer *frame) {
    struct node *node = context;
    if (!node->cache) {
        buffer_free(frame);
        return;
    }
    struct connection *connection = find(node, id);
    if (!connection) {
        connection = sim_allocate(sizeof *connection);
        *connection = (struct connection){
            .references = 1,
            .id = id,
            .from = node,
            .to = &node->sim->nodes[strtol(endpoint + strlen("ipc://"), NULL, 10)],
        };
        list_append(&node->connections, &connection->link);
    }
    transmit(connection, false, frame);
}

static void close_link(void *context, link_id id) {
    struct connection *connection = find(context, id);
    if (connection) {
        list_remove(&connection->link);
        release(connection);
    }
}

struct transport network_transport(struct node *node) {
    return (struct transport){send_request, close_link, node};
}

void network_break(struct node *from, const struct node *to) {
    LIST_EACH (at, &from->connections) {
        struct connection *connection = OWNER_OF(at, struct connection, link);
        if (connection->to == to && connection->to_run && !connection->broken) {
            connection->broken = true;
            tell_dialler(connection, LINK_CLOSED);
        }
    }
}

void network_forget(struct node *node) {
    for (struct list *at; (at = list_take(&node->connections));)
        release(OWNER_OF(at, struct connection, link));
    for (int i = 0; !node->host_down && i < node->sim->node_count; i++)
        network_break(&node->sim->nodes[i], node);
}

static void block(struct node *from, struct node *to, micros *until, micros duration) {
    struct sim *sim = from->sim;
    *until = GREATER(*until, sim->now + duration);
    sim->troubled_until = GREATER(sim->troubled_until, *until);
    sim->strangers_hidden = true;
    from->apart_until = GREATER(from->apart_until, *until);
    to->apart_until = GREATER(to->apart_until, *until);
    from->meets[to->index] = to->meets[from->index] = false;
}

void network_cut(struct node *from, struct node *to, micros duration) {
    block(from, to, &from->sim->cut_until[from->index][to->index], duration);
}

void network_stall(struct node *from, struct node *to, micros duration) {
    block(from, to, &from->sim->stalled_until[from->index][to->index], duration);
}

static bool is_clear(const struct sim *sim, int from, int to) {
    return sim->now >= sim->cut_until[from][to] && sim->now >= sim->stalled_until[from][to];
}

bool network_is_clear(const struct node *a, const struct node *b) {
    return is_clear(a->sim, a->index, b->index) && is_clear(a->sim, b->index, a->index);
}
