/* The cluster's life, its lock, and the way from a peer's request to its handler. */
#include "cluster/state.h"

#include "base/random.h"

#include <stdlib.h>

static struct route route(void *context, covey_bytes key, bool from_peer) {
    const struct cluster *cluster = context;
    return view_route(cluster->view, key, from_peer);
}

static const char *owner(void *context, covey_bytes key) {
    const struct cluster *cluster = context;
    const struct routing *routing = &atomic_load(&cluster->view)->now;
    const struct slot *slot = routing_slot(routing, key);
    return slot ? routing->placement->members[slot - routing->placement->slots].name
                : cluster->name;
}

static void foreign(void *context, struct deferred_work *work) {
    cluster_lock(context);
    ownership_saw_foreign_key(context, work);
    cluster_unlock(context, work);
}

struct cluster *cluster_new(struct cache *cache, const struct transport *transport,
                            const struct member *self, const struct log *log, uint64_t seed) {
    struct cluster *cluster = calloc(1, sizeof *cluster);
    if (!cluster)
        return NULL;
    pthread_mutex_init(&cluster->lock, NULL);
    list_init(&cluster->peers);
    list_init(&cluster->held_parts);
    cluster->cache = cache;
    cluster->transport = *transport;
    cluster->log = (struct log){log_keep, &cluster->lines, COVEY_LOG_INFO};
    cluster->host_log = log;
    cluster->incarnation = random_next(&seed) | 1;
    cluster->gave_at = cluster->foreign_at = -NEVER;
    cluster->views[0].keep_rule = KEEP_AS_LEASED;
    cluster->view = &cluster->views[0];
    cluster->name = strdup(self->name);
    cluster->endpoint = strdup(self->endpoint ? self->endpoint : "");
    if (!cluster->name || !cluster->endpoint) {
        cluster_destroy(cluster);
        return NULL;
    }
    cache_set_peers(cache, &(struct cache_peers){route, owner, peer_reads_send, foreign, cluster});
    return cluster;
}

void cluster_configure(struct cluster *cluster, const struct cluster_settings *settings) {
    cluster_lock(cluster);
    cluster->settings = *settings;
    pthread_mutex_unlock(&cluster->lock);
}

void cluster_stop(struct cluster *cluster, struct deferred_work *work) {
    cluster_lock(cluster);
    cluster->stopped = true;
    sweep_abandon(cluster);
    writes_expire(cluster, work, NEVER);
    LIST_EACH (at, &cluster->peers)
        PEER_AT(at)->state = PEER_DOWN;
    cluster->view_is_old = true;
    ownership_refresh(cluster, work);
    LIST_EACH (at, &cluster->peers)
        peer_hang_up(cluster, work, PEER_AT(at));
    cluster_unlock(cluster, work);
}

void cluster_destroy(struct cluster *cluster) {
    if (!cluster)
        return;
    LIST_EACH (at, &cluster->peers)
        peer_forget(cluster, PEER_AT(at));
    view_release(cluster->view);
    placement_release(cluster->placement);
    placement_release(cluster->former);
    pthread_mutex_destroy(&cluster->lock);
    free(cluster->name);
    free(cluster->endpoint);
    free(cluster);
}

void cluster_lock(struct cluster *cluster) {
    pthread_mutex_lock(&cluster->lock);
}

void cluster_settle(struct cluster *cluster, struct deferred_work *work) {
    while (cluster->news && !cluster->stopped) {
        cluster->news = false;
        health_settle(cluster, work);
        ownership_settle(cluster, work);
    }
}

void cluster_unlock(struct cluster *cluster, struct deferred_work *work) {
    cluster_settle(cluster, work);
    struct buffer lines = cluster->lines;
    cluster->lines = (struct buffer){0};
    pthread_mutex_unlock(&cluster->lock);
    log_replay(cluster->host_log, &lines);
}

void cluster_tick(struct cluster *cluster, struct deferred_work *work) {
    cluster_lock(cluster);
    if (!cluster->stopped) {
        health_tick(cluster, work);
        calls_expire(cluster, work);
        writes_expire(cluster, work, work->now);
        cluster->news = true; /* time itself: promises lapse, and waits end */
        cluster_settle(cluster, work);
        ownership_tick(cluster, work);
    }
    cluster_unlock(cluster, work);
}

void cluster_leave(struct cluster *cluster, struct deferred_work *work) {
    cluster_lock(cluster);
    if (!cluster->leaving) {
        cluster->leaving = cluster->view_is_old = cluster->news = true;
        cluster->sweep.deadline = work->now + cluster->settings.handoff_time;
    }
    cluster_unlock(cluster, work);
}

bool cluster_has_left(struct cluster *cluster) {
    cluster_lock(cluster);
    bool left = cluster->left;
    pthread_mutex_unlock(&cluster->lock);
    return left;
}

void cluster_serve(struct cluster *cluster, struct deferred_work *work,
                   const struct peer_request *request, struct reply_path *path) {
    static void (*const handlers[PEER_OP_COUNT])(const struct incoming_call *) = {
        [PEER_PING] = serve_ping,       [PEER_FETCH] = serve_fetch, [PEER_PEEK] = serve_peek,
        [PEER_WRITE] = serve_write,     [PEER_DROP] = serve_drop,   [PEER_RECALL] = serve_recall,
        [PEER_HANDOFF] = serve_handoff,
    };
    handlers[request->op](&(struct incoming_call){cluster, work, request, path});
}

void incoming_reply(const struct incoming_call *incoming, struct buffer *frame) {
    incoming->path->send(incoming->path, frame);
    incoming->path->release(incoming->path);
}

void incoming_reply_flags(const struct incoming_call *incoming, const char *name, bool value,
                          const char *other, bool other_value) {
    struct buffer frame = {0};
    reply_begin(&frame, &incoming->request->id, COVEY_OK);
    put_map(&frame, other ? 2 : 1);
    put_bool_field(&frame, name, value);
    if (other)
        put_bool_field(&frame, other, other_value);
    incoming_reply(incoming, &frame);
}

void incoming_refuse(const struct incoming_call *incoming, covey_status status,
                     const char *message) {
    struct buffer frame = {0};
    reply_failure(&frame, &incoming->request->id, status, message);
    incoming_reply(incoming, &frame);
}

struct group *incoming_group(const struct incoming_call *incoming) {
    covey_bytes name;
    return read_bytes(read_field(incoming->request->fields, "group"), &name)
               ? cache_group(incoming->cluster->cache, name)
               : NULL;
}

bool incoming_keys(const struct incoming_call *incoming, covey_bytes **keys, size_t *count) {
    const msgpack_object *array = read_field(incoming->request->fields, "keys");
    *count = read_length(array);
    *keys = calloc(*count + 1, sizeof **keys);
    if (!*keys) {
        incoming_refuse(incoming, COVEY_OVERLOADED, "out of memory");
        return false;
    }
    for (size_t i = 0; i < *count; i++) {
        if (!read_peer_key(read_item(array, i), &(*keys)[i])) {
            free(*keys);
            incoming_refuse(incoming, COVEY_BAD_REQUEST, "a key is malformed");
            return false;
        }
    }
    return true;
}
