#include "cluster/isolation.h"

#include "membership/health.h"

#include <stdlib.h>

struct peer_isolation {
    bool was_apart;   /* it was out of touch together with half of the cluster */
    bool has_stopped; /* and its next run has not answered yet */
};

struct peer_isolation *peer_isolation_new(void) {
    return calloc(1, sizeof(struct peer_isolation));
}

/* A peer gives this node up after `down_after` of silence, which it may have begun to count a
 * quarter of that before it answered this node's ping. */
static bool is_in_touch(const struct membership *membership, const struct peer *peer, micros now) {
    micros since = peer->status.confirmed_at;
    if (peer_is_reachable(peer))
        since = GREATER(since, health_counts_from(membership));
    return !peer->isolation->has_stopped && now < since + membership->settings.down_after * 2 / 3;
}

static bool may_be_running(const struct peer *peer) {
    return !peer->isolation->has_stopped && !peer_has_left(peer);
}

void isolation_tick(const struct cluster *cluster, micros now) {
    const struct membership *membership = cluster->membership;
    size_t running = 1;
    size_t in_touch = 1;
    FOR_EACH_PEER (peer, membership) {
        running += may_be_running(peer);
        in_touch += may_be_running(peer) && is_in_touch(membership, peer, now);
    }
    bool has_majority = 2 * in_touch > peer_count(membership) + 1;
    FOR_EACH_PEER (peer, membership) {
        if (has_majority)
            peer->isolation->was_apart = false;
        else if (2 * in_touch <= running && may_be_running(peer) && peer->status.incarnation)
            peer->isolation->was_apart |= !is_in_touch(membership, peer, now);
    }
}

void isolation_saw_pong(const struct cluster *cluster, struct peer *peer, micros now) {
    peer->isolation->has_stopped = false;
    peer->isolation->was_apart &= !is_in_touch(cluster->membership, peer, now);
}

bool isolation_saw_end(const struct cluster *cluster, struct peer *lost, micros now) {
    isolation_tick(cluster, now);
    bool was_apart = lost->isolation->was_apart;
    lost->isolation->was_apart = false;
    lost->isolation->has_stopped = true;
    return was_apart;
}
