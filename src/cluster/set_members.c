/* Bringing a new member list into force. */
#include "cluster/cluster.h"

#include "cluster/lock.h"
#include "cluster/ownership.h"
#include "cluster/ownership_lease.h"
#include "cluster/peer_events.h"
#include "membership/members.h"

/* Finds or adds the member's peer. False when out of memory. */
static bool fill_slot(struct cluster *cluster, micros now, const struct member *member,
                      struct slot *slot) {
    if (strcmp(member->name, cluster->membership->name) == 0)
        return true;
    struct peer *peer = peer_by_name(cluster->membership, covey_text(member->name));
    if (!peer)
        peer = peer_add(cluster, now, covey_text(member->name), covey_text(member->endpoint));
    if (!peer)
        return false;
    slot->peer = peer->id;
    return peer_reserve_endpoint(peer, member->endpoint);
}

/* Does all that can fail. When memory runs out, the peers added so far are forgotten again. */
static bool fill_slots(struct cluster *cluster, micros now, struct placement *placement) {
    const struct peer *last_known = NULL;
    FOR_EACH_PEER (peer, cluster->membership)
        last_known = peer;
    for (size_t i = 0; i < placement->count; i++) {
        if (fill_slot(cluster, now, &placement->members[i], &placement->slots[i]))
            continue;
        for (struct peer *added; (added = peer_after(cluster->membership, last_known));)
            peer_forget(cluster, added);
        return false;
    }
    return true;
}

static void adopt(struct cluster *cluster, struct deferred_work *work,
                  struct placement *placement) {
    struct membership *membership = cluster->membership;
    bool is_first = !members_current(membership);
    members_replace(membership, placement);
    FOR_EACH_PEER (peer, membership) {
        ownership_lease_drop(peer);
        if (is_first)
            ownership_lease_assume_granted(cluster, peer, work->now);
    }
    ownership_mark_view_old(cluster);
    ownership_refresh(cluster, work);
    for (size_t i = 0; i < placement->count; i++) {
        struct peer *peer = peer_by_id(membership, placement->slots[i].peer);
        if (peer && strcmp(peer->endpoint, placement->members[i].endpoint) != 0) {
            peer_set_endpoint(peer, placement->members[i].endpoint);
            peer_set_down(cluster, work, peer, "its endpoint has changed");
        }
    }
}

covey_status cluster_set_members(struct cluster *cluster, struct deferred_work *work,
                                 const struct member *members, size_t count, unsigned ring_points,
                                 covey_error *error) {
    if (count == 0) {
        cluster_lock(cluster);
        ownership_serve_without_list(cluster);
        cluster_unlock(cluster, work);
        return COVEY_OK;
    }
    struct placement *placement;
    covey_status status = placement_new(members, count, ring_points, &placement, error);
    if (status != COVEY_OK)
        return status;
    cluster_lock(cluster);
    if (cluster->membership->stopped || members_are(cluster->membership, placement)) {
        placement_release(placement);
    } else if (fill_slots(cluster, work->now, placement)) {
        adopt(cluster, work, placement);
    } else {
        placement_release(placement);
        status = FAIL_MEMORY(error);
    }
    cluster_unlock(cluster, work);
    return status;
}
