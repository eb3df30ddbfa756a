/* The cluster as users see it. */
#include "cluster/state.h"

static const char *state_name(const struct peer *peer) {
    static const char *const names[] = {[PEER_STARTING] = "starting",
                                        [PEER_UP] = "up",
                                        [PEER_RETURNING] = "returning",
                                        [PEER_DOWN] = "down"};
    return peer->leaving && is_reachable(peer) ? "leaving" : names[peer->state];
}

static bool disagrees(const struct cluster *cluster, const struct peer *peer) {
    return peer && is_reachable(peer) && peer->digest != 0 && !peer_agrees(cluster, peer);
}

/* `peer` is NULL for this node. */
static void put_node(const struct cluster *cluster, struct buffer *buffer,
                     const struct member *member, const struct peer *peer, double share) {
    bool up = peer ? peer->state == PEER_UP && !peer->leaving : !cluster->leaving;
    put_map(buffer, 7);
    put_text_field(buffer, "name", member->name);
    put_text_field(buffer, "endpoint", member->endpoint);
    put_uint_field(buffer, "weight", member->weight);
    put_bool_field(buffer, "up", up && member->weight > 0);
    put_text_field(buffer, "state", peer ? state_name(peer) : up ? "up" : "leaving");
    put_text(buffer, "share");
    put_double(buffer, share);
    put_bool_field(buffer, "agrees", !disagrees(cluster, peer));
}

static void put_nodes(const struct cluster *cluster, struct buffer *buffer) {
    const struct placement *placement = cluster->placement;
    bool is_member = false;
    put_array(buffer, cluster->peers_by_id.count + 1);
    for (size_t i = 0; placement && i < placement->count; i++) {
        const struct slot *slot = &placement->slots[i];
        is_member |= slot->peer == NO_PEER;
        put_node(cluster, buffer, &placement->members[i], peer_by_id(cluster, slot->peer),
                 slot->share);
    }
    if (!is_member)
        put_node(cluster, buffer, &(struct member){cluster->name, cluster->endpoint, 0}, NULL, 0);
    LIST_EACH (at, &cluster->peers) {
        const struct peer *peer = PEER_AT(at);
        if (!peer->is_member)
            put_node(cluster, buffer, &(struct member){peer->name, peer->endpoint, 0}, peer, 0);
    }
}

void cluster_put_report(struct cluster *cluster, struct buffer *buffer) {
    cluster_lock(cluster);
    put_map(buffer, 4);
    put_uint_field(buffer, "ring_points", cluster->placement ? cluster->placement->ring_points : 0);
    put_text_field(buffer, "node", cluster->name);
    put_bool_field(buffer, "settled", ownership_is_settled(cluster));
    put_text(buffer, "nodes");
    put_nodes(cluster, buffer);
    pthread_mutex_unlock(&cluster->lock);
}

struct cluster_health cluster_health(struct cluster *cluster) {
    cluster_lock(cluster);
    struct cluster_health health = {
        .members = cluster->placement ? cluster->placement->count : 0,
        .started = cluster->started,
        .settled = ownership_is_settled(cluster),
        .leaving = cluster->leaving,
    };
    LIST_EACH (at, &cluster->peers) {
        health.peers_down += !is_reachable(PEER_AT(at));
        health.peers_disagreeing += disagrees(cluster, PEER_AT(at));
    }
    pthread_mutex_unlock(&cluster->lock);
    return health;
}
