#include "cluster/peer_events.h"

#include "cache/cache.h"
#include "cluster/behind.h"
#include "cluster/fence.h"
#include "cluster/isolation.h"
#include "cluster/missed_writes.h"
#include "cluster/ownership.h"
#include "cluster/ownership_lease.h"
#include "cluster/peer_groups.h"
#include "cluster/replay.h"
#include "membership/calls.h"
#include "membership/health.h"
#include "membership/membership.h"
#include "membership/senders.h"
#include "membership/status.h"

#include <stdlib.h>

static void free_peer(struct cluster *cluster, struct peer *peer) {
    free(peer->missed);
    free(peer->leases);
    free(peer->fence);
    free(peer->isolation);
    peer_behind_destroy(peer->behind);
    peer_groups_destroy(peer->groups);
    membership_remove_peer(cluster->membership, peer);
}

struct peer *peer_add(struct cluster *cluster, micros now, covey_bytes name, covey_bytes endpoint) {
    struct peer *peer = membership_add_peer(cluster->membership, now, name, endpoint);
    if (!peer)
        return NULL;
    peer->missed = peer_missed_writes_new();
    peer->leases = peer_leases_new();
    peer->fence = peer_fence_new();
    peer->behind = peer_behind_new();
    peer->groups = peer_groups_new();
    peer->isolation = peer_isolation_new();
    if (!peer->missed || !peer->leases || !peer->fence || !peer->isolation || !peer->behind ||
        !peer->groups) {
        free_peer(cluster, peer);
        return NULL;
    }
    missed_writes_add_stranger(cluster, peer);
    behind_add_peer(cluster, peer);
    return peer;
}

void peer_forget(struct cluster *cluster, struct peer *peer) {
    missed_writes_forget(cluster, peer);
    free_peer(cluster, peer);
}

void peer_set_down(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                   const char *why) {
    if (!health_set_down(cluster->membership, peer, work->now, why))
        return;
    fence_peer_is_down(cluster, peer, work->now);
    ownership_lease_drop(peer);
    ownership_refresh(cluster, work); /* first, so that the lost calls go to the stand-in */
    peer_hang_up(cluster->membership, work, peer);
}

void peer_lose_link(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                    enum link_event event) {
    static const char *const reasons[] = {
        [LINK_CLOSED] = "the connection has closed",
        [LINK_REFUSED] = "nothing answers at its endpoint",
        [LINK_DENIED] = "the handshake failed; it has stopped, or its keys or its protocol differ",
    };
    if (event == LINK_REFUSED && !peer_is_gone(peer)) {
        fence_peer_has_ended(cluster, peer, work->now);
        behind_take_over(cluster, work, peer);
        health_set_gone(cluster->membership, peer);
        ownership_lease_release(peer); /* nobody is left to rely on it */
    }
    peer_set_down(cluster, work, peer, reasons[event]);
}

static void set_returning(struct cluster *cluster, struct deferred_work *work, struct peer *peer) {
    health_set_returning(cluster->membership, peer, work->now);
    /* A replay leaves no tombstone, so a write that is still in its round must come to it too. */
    peers_count_arrival(cluster->membership);
    replay_cancel_back_off(peer);
}

void peer_set_heard(struct cluster *cluster, struct deferred_work *work, struct peer *peer) {
    if (peer_state(peer) == PEER_DOWN || peer_state(peer) == PEER_STARTING)
        set_returning(cluster, work, peer);
}

static void meet_new_run(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                         const struct sender *sender) {
    if (peer->status.incarnation) {
        fence_peer_has_ended(cluster, peer, work->now);
        behind_take_over(cluster, work, peer);
        ownership_mark_view_old(cluster); /* it knows nothing of the hot copies that it granted */
    }
    peer_status_new_run(cluster->membership, peer, sender);
    ownership_lease_drop(peer);
    /* It has just started. Routing to it before it is let in keeps each load in one place. */
    if (!peer_is_reachable(peer)) {
        peer_hang_up(cluster->membership, work, peer);
        set_returning(cluster, work, peer);
    }
}

bool peer_observe(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                  const struct sender *sender) {
    struct membership *membership = cluster->membership;
    /* A message for another node that once had this endpoint carries that node's pairing, which
     * says nothing of ours. */
    if (membership->stopped || !is_addressed_here(membership, sender) ||
        sender->incarnation == peer->status.past_incarnation)
        return false;
    if (sender->incarnation != peer->status.incarnation)
        meet_new_run(cluster, work, peer, sender);
    if (peer_status_take_pairing(membership, peer, sender)) {
        LOG_WARN(membership->log,
                 "node %s had given this node up and kept no record of the writes "
                 "that it missed: dropping all entries",
                 peer->name);
        cache_flush_all(work);
    }
    if (peer_status_take_epoch(membership, peer, sender))
        ownership_lease_drop(peer);
    return sender->epoch == peer->status.epoch && sender->pairing == peer->status.pairing;
}

struct peer *peer_observe_sender(const struct incoming_call *incoming) {
    const struct sender *sender = &incoming->request->sender;
    struct peer *peer = peer_by_name(incoming->cluster->membership, sender->name);
    return peer && peer_observe(incoming->cluster, incoming->work, peer, sender) ? peer : NULL;
}

void peers_settle(struct cluster *cluster, struct deferred_work *work) {
    FOR_EACH_PEER (peer, cluster->membership) {
        if (peer_is_reachable(peer) && has_missed_writes(peer))
            replay_missed_writes(cluster, work, peer);
        if (peer_state(peer) == PEER_RETURNING && !peer_is_behind(peer))
            health_set_up(cluster->membership, peer, work->now);
        else if (peer_state(peer) == PEER_UP && peer_is_behind(peer))
            health_set_behind(cluster->membership, peer);
        if (missed_writes_take_change(peer))
            ping_all_soon(cluster->membership, work->now);
    }
}
