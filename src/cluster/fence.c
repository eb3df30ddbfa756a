#include "cluster/fence.h"

#include "base/bounds.h"
#include "cache/cache.h"
#include "cache/client_lease.h"
#include "cluster/behind.h"
#include "cluster/ownership_lease.h"
#include "cluster/view.h"
#include "membership/health.h"

#include <stdlib.h>

/* The longest lease while a peer is silent. Its writes may be missing this node, whose clients must
 * stop serving old values within 2 s of contact returning. */
#define LEASE_WHEN_APART (500 * MILLISECOND)

enum { FENCE_REVISION = 4 };

struct fence {
    struct lease_terms terms; /* as this node announces them */
    bool has_ended_leases;    /* it is leaving, and they are over */
    micros last_run;          /* when its leases may end; 0 if a peer has accounted for them */

    micros any_group;
    micros near_groups; /* those with a near_lease here */
    /* A peer whose ownership lease still ran had no copies of this node's keys. Then only the other
     * keys wait, as they were routed before it was lost. */
    micros moved_keys;
    struct routing before;
    peer_id lost;
    micros covered_until;
};

struct peer_fence {
    bool has_spoken;
    bool is_old; /* the last run that spoke has no fence */
    bool has_ended;
    micros lease;
    uint64_t groups;
    uint64_t confirmed; /* the latest announcement that it has answered, plus one */
};

struct fence *fence_new(void) {
    return calloc(1, sizeof(struct fence));
}

struct peer_fence *peer_fence_new(void) {
    return calloc(1, sizeof(struct peer_fence));
}

void fence_destroy(struct fence *fence) {
    if (fence)
        placement_release(fence->before.placement);
    free(fence);
}

void fence_start(struct cluster *cluster, micros now) {
    struct fence *fence = cluster->fence;
    fence->terms = client_leases_terms(cache_client_leases(cluster->membership->cache));
    fence->last_run = fence->terms.length ? now + with_clock_margin(fence->terms.length) : 0;
}

/* For the near groups, whichever the key. */
static micros highest(const struct fence *fence) {
    return GREATER(GREATER(fence->near_groups, fence->moved_keys), fence->last_run);
}

static void raise_to(micros *time, micros until) {
    *time = GREATER(*time, until);
}

uint64_t fence_announcement(const struct cluster *cluster) {
    return 2 * cluster->fence->terms.version + cluster->fence->has_ended_leases;
}

static bool has_confirmed(const struct cluster *cluster, const struct peer *peer) {
    return peer->fence->confirmed > fence_announcement(cluster);
}

/* A link may fail in one direction. */
static bool is_apart(const struct membership *membership, const struct peer *peer, micros now) {
    return now >= LESSER(peer->status.confirmed_at, peer_pinged_at(peer)) +
                      membership->settings.down_after / 2;
}

static micros longest_lease(const struct cluster *cluster, micros now) {
    const struct membership *membership = cluster->membership;
    micros longest = membership->started_at && !membership->leaving ? NEVER : 0;
    if (this_node_is_behind(cluster))
        longest = LESSER(longest, LEASE_WHEN_APART);
    FOR_EACH_PEER (peer, membership) {
        bool may_be_running = !peer_is_gone(peer) && !peer_has_left(peer);
        if (peer->fence->is_old || (may_be_running && !has_confirmed(cluster, peer)))
            return 0;
        if (may_be_running && is_apart(membership, peer, now))
            longest = LESSER(longest, LEASE_WHEN_APART);
    }
    return longest;
}

void fence_settle(struct cluster *cluster, struct deferred_work *work) {
    struct fence *fence = cluster->fence;
    struct client_leases *leases = cache_client_leases(work->cache);
    uint64_t announcement = fence_announcement(cluster);
    if (cluster->membership->leaving)
        client_leases_allow(leases, 0, 0);
    struct lease_terms terms = client_leases_terms(leases);
    if (terms.version != fence->terms.version && fence->terms.length > 0)
        raise_to(&fence->any_group, highest(fence)); /* a group may have lost its near_lease */
    fence->terms = terms;
    fence->has_ended_leases = cluster->membership->leaving && terms.length > 0 && terms.count == 0;
    if (announcement != fence_announcement(cluster))
        ping_all_soon(cluster->membership, work->now);
    if (terms.length > 0)
        client_leases_allow(leases, longest_lease(cluster, work->now), terms.version);
}

micros fence_for(const struct cluster *cluster, const struct group *group, const covey_bytes *keys,
                 size_t count, bool were_leased) {
    const struct fence *fence = cluster->fence;
    /* In this order, so as not to miss a reload that has just taken the group's near_lease away. */
    if (group_near_lease(group) == 0 && client_leases_version(cache_client_leases(
                                            cluster->membership->cache)) == fence->terms.version)
        return fence->any_group;
    micros until = GREATER(GREATER(fence->any_group, fence->near_groups), fence->last_run);
    bool has_moved = count == 0 || were_leased;
    for (size_t i = 0; fence->moved_keys > until && !has_moved && i < count; i++)
        has_moved = routing_peer(&fence->before, keys[i]) != NO_PEER;
    return has_moved ? GREATER(until, fence->moved_keys) : until;
}

bool fence_is_ignored_by(const struct cluster *cluster, const struct peer *peer, micros now) {
    return peer->fence->is_old && now < GREATER(cluster->fence->any_group, highest(cluster->fence));
}

static bool takes_keys(const struct routing *routing, const struct peer *peer) {
    for (size_t i = 0; routing->placement && i < routing->placement->count; i++) {
        if (routing->placement->slots[i].peer == peer->id)
            return routing_is_live(routing, i);
    }
    return false;
}

/* True if the peer had copies of none of this node's keys up to `end`, and `before` says which
 * those are. It can tell of one lost peer at a time. */
static bool spares_own_keys(struct cluster *cluster, const struct peer *peer, micros end,
                            micros now) {
    struct fence *fence = cluster->fence;
    if (now < fence->moved_keys)
        return fence->lost == peer->id && end < fence->covered_until;
    if (end >= ownership_lease_ends(peer) || !takes_keys(&view_current(cluster)->now, peer))
        return false;
    placement_release(fence->before.placement);
    fence->before = view_current(cluster)->now;
    placement_retain(fence->before.placement);
    fence->lost = peer->id;
    fence->covered_until = ownership_lease_ends(peer);
    return true;
}

/* The peer has granted no lease since `end`, or else it is running and writes list it as unreached.
 * One that has never spoken is taken to have this node's settings. */
static void wait_out(struct cluster *cluster, const struct peer *peer, micros end, micros now) {
    struct fence *fence = cluster->fence;
    const struct peer_fence *known = peer->fence;
    struct lease_terms own = client_leases_terms(cache_client_leases(cluster->membership->cache));
    micros lease = known->has_spoken ? known->lease : own.length;
    micros until = end + with_clock_margin(lease);
    if (lease == 0 || known->has_ended || until <= now)
        return;
    if (!own.groups || (known->has_spoken && known->groups != own.groups))
        raise_to(&fence->any_group, until);
    else if (spares_own_keys(cluster, peer, end, now))
        raise_to(&fence->moved_keys, until);
    else
        raise_to(&fence->near_groups, until);
}

/* A silent peer missed the ping that followed its last reply, within a quarter of `down_after`. */
void fence_peer_is_down(struct cluster *cluster, const struct peer *peer, micros now) {
    const struct membership *membership = cluster->membership;
    bool is_silent = health_is_silent(membership, peer, now);
    wait_out(cluster, peer, is_silent ? now - membership->settings.down_after / 2 : now, now);
}

void fence_peer_has_ended(struct cluster *cluster, struct peer *peer, micros now) {
    wait_out(cluster, peer, now, now);
    peer->fence->has_ended = true;
}

void put_fence(const struct cluster *cluster, const struct peer *to, struct buffer *frame,
               micros now) {
    const struct fence *fence = cluster->fence;
    put_text(frame, "near");
    if (fence->terms.length == 0 && now >= fence->any_group) {
        put_nil(frame);
        return;
    }
    put_array(frame, 5);
    put_duration(frame, fence->has_ended_leases ? 0 : fence->terms.length);
    put_uint(frame, fence->terms.groups);
    put_duration(frame, time_left(highest(fence), now));
    put_duration(frame, time_left(fence->any_group, now));
    put_bool(frame, to->status.runs > 1);
}

static micros read_lease_time(const msgpack_object *time) {
    return LESSER(read_duration(time), 2 * LIMIT_NEAR_LEASE);
}

void fence_add_wait(micros *until, const msgpack_object *time_left, micros now) {
    micros left = read_lease_time(time_left);
    if (left > 0)
        raise_to(until, now + with_clock_margin(left));
}

/* A node takes on a peer's fence only while it cannot know the cause for itself. Otherwise a fence
 * could go back and forth, and never end. */
void fence_take(struct cluster *cluster, struct peer *from, const msgpack_object *fields,
                micros now) {
    struct fence *fence = cluster->fence;
    struct peer_fence *known = from->fence;
    const msgpack_object *near = read_field(fields, "near");
    uint64_t groups = 0;
    read_uint(read_item(near, 1), &groups);
    if (near && (!cluster->membership->started_at || !known->has_spoken)) {
        bool is_same = groups && groups == fence->terms.groups;
        fence_add_wait(is_same ? &fence->near_groups : &fence->any_group, read_item(near, 2), now);
        fence_add_wait(&fence->any_group, read_item(near, 3), now);
    }
    if (read_count(fields, "serial") != from->status.serial) /* it has been overtaken */
        return;
    bool is_old = from->status.revision < FENCE_REVISION;
    cluster->membership->changed |= is_old != known->is_old;
    *known = (struct peer_fence){.has_spoken = true,
                                 .is_old = is_old,
                                 .lease = read_lease_time(read_item(near, 0)),
                                 .groups = groups,
                                 .confirmed = known->confirmed};
}

void fence_take_pong(struct cluster *cluster, struct peer *from, const msgpack_object *fields,
                     uint64_t announcement) {
    if (read_flag(read_item(read_field(fields, "near"), 4)))
        cluster->fence->last_run = 0;
    if (from->fence->is_old || announcement < from->fence->confirmed)
        return;
    from->fence->confirmed = announcement + 1;
    cluster->membership->changed = true;
    if (cluster->fence->has_ended_leases)
        cache_wake_by(cluster->membership->cache, 0);
}

bool fence_is_needless(const struct cluster *cluster) {
    if (cluster->fence->terms.length == 0)
        return true;
    FOR_EACH_PEER (peer, cluster->membership) {
        if (peer_is_reachable(peer) && !peer->fence->is_old && !has_confirmed(cluster, peer))
            return false;
    }
    return cluster->fence->has_ended_leases;
}
