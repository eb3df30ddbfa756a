/* The cluster as users see it. */
#include "cluster/cluster.h"

#include "cluster/lock.h"
#include "cluster/ownership.h"
#include "cluster/peer_groups.h"
#include "membership/health.h"
#include "membership/members.h"

static const char *state_name(const struct peer *peer) {
    static const char *const names[] = {[PEER_STARTING] = "starting",
                                        [PEER_UP] = "up",
                                        [PEER_RETURNING] = "returning",
                                        [PEER_DOWN] = "down"};
    if (peer_is_reachable(peer) && peer->status.leaving)
        return "leaving";
    return names[peer_is_reachable(peer) && peer_is_unready(peer) ? PEER_STARTING
                                                                  : peer_state(peer)];
}

static const char *own_state_name(const struct membership *membership) {
    return membership->leaving ? "leaving" : membership->started_at ? "up" : "starting";
}

static bool disagrees(const struct membership *membership, const struct peer *peer) {
    return peer && peer_is_reachable(peer) && peer->status.digest != 0 &&
           !peer_agrees(membership, peer);
}

/* `peer` is NULL for this node. */
static void encode_node(const struct membership *membership, struct encoder *encoder,
                        const struct member *member, const struct peer *peer, double share) {
    bool up = peer ? peer_state(peer) == PEER_UP && !peer->status.leaving && !peer_is_unready(peer)
                   : !membership->leaving;
    const covey_names *missing = peer_missing_groups(peer);
    encode_map(encoder, 8);
    encode_text_field(encoder, "name", member->name);
    encode_text_field(encoder, "endpoint", member->endpoint);
    encode_uint_field(encoder, "weight", member->weight);
    encode_bool_field(encoder, "up", up && member->weight > 0);
    encode_text_field(encoder, "state", peer ? state_name(peer) : own_state_name(membership));
    encode_double_field(encoder, "share", share);
    encode_bool_field(encoder, "agrees", !disagrees(membership, peer));
    encode_text(encoder, "missing_groups");
    encode_array(encoder, covey_names_count(missing));
    for (size_t i = 0; i < covey_names_count(missing); i++)
        encode_text(encoder, covey_names_at(missing, i));
}

static void encode_nodes(const struct membership *membership, struct encoder *encoder) {
    const struct placement *placement = members_current(membership);
    bool is_member = false;
    encode_array(encoder, peer_count(membership) + 1);
    for (size_t i = 0; placement && i < placement->count; i++) {
        const struct slot *slot = &placement->slots[i];
        is_member |= slot->peer == NO_PEER;
        encode_node(membership, encoder, &placement->members[i], peer_by_id(membership, slot->peer),
                    slot->share);
    }
    if (!is_member)
        encode_node(membership, encoder,
                    &(struct member){membership->name, membership->endpoint, 0}, NULL, 0);
    FOR_EACH_PEER (peer, membership) {
        if (!peer->is_member)
            encode_node(membership, encoder, &(struct member){peer->name, peer->endpoint, 0}, peer,
                        0);
    }
}

void cluster_encode_report(struct cluster *cluster, struct encoder *encoder) {
    cluster_lock(cluster);
    const struct placement *placement = members_current(cluster->membership);
    encode_map(encoder, 4);
    encode_uint_field(encoder, "ring_points", placement ? placement->ring_points : 0);
    encode_text_field(encoder, "node", cluster->membership->name);
    encode_bool_field(encoder, "settled", ownership_is_settled(cluster));
    encode_text(encoder, "nodes");
    encode_nodes(cluster->membership, encoder);
    cluster_unlock(cluster, NULL);
}

struct cluster_health cluster_health(struct cluster *cluster) {
    const struct membership *membership = cluster->membership;
    cluster_lock(cluster);
    const struct placement *placement = members_current(membership);
    struct cluster_health health = {
        .members = placement ? placement->count : 0,
        .groups_differing = count_differing_groups(cluster),
        .started = membership->started_at != 0,
        .settled = ownership_is_settled(cluster),
        .leaving = membership->leaving,
    };
    FOR_EACH_PEER (peer, membership) {
        health.peers_down += !peer_is_reachable(peer);
        health.peers_disagreeing += disagrees(membership, peer);
    }
    cluster_unlock(cluster, NULL);
    return health;
}
