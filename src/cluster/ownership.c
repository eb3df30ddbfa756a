#include "cluster/ownership.h"

#include "cache/cache.h"
#include "cache/client_lease.h"
#include "cluster/behind.h"
#include "cluster/fence.h"
#include "cluster/handoff.h"
#include "cluster/open_writes.h"
#include "cluster/ownership_lease.h"
#include "cluster/view.h"
#include "membership/health.h"
#include "membership/members.h"

#include <inttypes.h>
#include <stdlib.h>

/* Peers have stopped sending other nodes' keys if none has come for this long. */
#define FOREIGN_QUIET (250 * MILLISECOND)
/* A start takes a round trip. One that takes this long is waiting for a silent node. */
#define SLOW_START (250 * MILLISECOND)
#define PASS_RETRY (100 * MILLISECOND)
#define PING_POLL (5 * MILLISECOND)

enum ownership_state { REVOKING, OPEN, HANDING_OFF, PURGING, STEADY };

struct ownership {
    enum ownership_state state;
    uint64_t revoked_epoch; /* a peer that has confirmed it relies on no lease from this node */
    bool view_is_old;       /* even if the same members are live */
    micros foreign_at;      /* when a peer last sent a key that is not this node's */
    bool foreign_since_pass;
    micros pinged_for_pass;  /* when the next pass first could have begun, or 0 */
    micros handoff_deadline; /* 0 until the first pass after a change begins */
    micros listed_at;        /* the first tick with a member list */
    bool start_is_slow;
    bool serves_without_list;
    bool has_handed_off; /* as it leaves */
    bool has_left;
};

struct ownership *ownership_new(void) {
    struct ownership *ownership = malloc(sizeof *ownership);
    if (ownership)
        *ownership = (struct ownership){.state = REVOKING, .foreign_at = -NEVER};
    return ownership;
}

/* While this node starts it routes nothing, and counting the peers in saves it a change of view
 * for each. */
static bool takes_keys(const struct membership *membership, const struct peer *peer) {
    bool is_awaited = peer_state(peer) == PEER_STARTING && !membership->started_at;
    return (peer_state(peer) == PEER_UP || is_awaited) && !peer->status.leaving &&
           !peer_is_unready(peer);
}

static void find_live_members(const struct membership *membership, struct routing *routing) {
    *routing = (struct routing){.placement = members_current(membership)};
    for (size_t i = 0; routing->placement && i < routing->placement->count; i++) {
        const struct peer *peer = peer_by_id(membership, routing->placement->slots[i].peer);
        if (peer ? takes_keys(membership, peer) : !membership->leaving)
            routing_set_live(routing, i);
    }
}

/* A returning peer is not asked for entries: it may not have heard of a write yet. */
static void mark_holders_in(const struct membership *membership, struct placement *placement) {
    bool anyone = false;
    for (size_t i = 0; placement && i < placement->count; i++) {
        const struct peer *peer = peer_by_id(membership, placement->slots[i].peer);
        bool holding =
            peer && peer_state(peer) == PEER_UP && peer->status.holding && !peer_is_behind(peer);
        atomic_store_explicit(&placement->slots[i].holding, holding, memory_order_relaxed);
        anyone |= holding;
    }
    if (placement)
        placement->anyone_holding = anyone;
}

static void mark_holders(const struct membership *membership) {
    mark_holders_in(membership, members_current(membership));
    mark_holders_in(membership, members_former(membership));
}

/* For the states that need a new view. */
static void enter(struct cluster *cluster, struct deferred_work *work, enum ownership_state state) {
    const struct view *old = view_current(cluster);
    struct view view = {.former = members_former(cluster->membership),
                        .leaving = cluster->membership->leaving};
    find_live_members(cluster->membership, &view.now);
    view.keep_rule = state == REVOKING ? KEEP_AS_LEASED : state == OPEN ? KEEP_ANY : KEEP_OWN;
    if (state == REVOKING)
        view.leased = cluster->ownership->state == REVOKING ? old->leased : old->now;
    if (!view.now.placement && cluster->ownership->serves_without_list)
        view.keep_rule = KEEP_NONE;
    mark_holders(cluster->membership);
    cluster->ownership->state = state;
    view_publish(cluster, work, &view);
    cluster->membership->changed = true;
    cache_wake_by(work->cache, work->now);
}

static void begin_rebalancing(struct cluster *cluster, struct deferred_work *work) {
    struct ownership *ownership = cluster->ownership;
    struct membership *membership = cluster->membership;
    handoff_abandon(cluster);
    if (!membership->leaving)
        ownership->handoff_deadline = 0;
    ownership->view_is_old = false;
    membership->changed = true;
    membership->epoch++;
    if (ownership->state == STEADY || !ownership->revoked_epoch)
        ownership->revoked_epoch = membership->epoch;
    bool leases_may_run = ownership->state == STEADY || ownership->state == REVOKING;
    enter(cluster, work, leases_may_run ? REVOKING : OPEN);
    ping_all_soon(membership, work->now);
}

void ownership_refresh(struct cluster *cluster, struct deferred_work *work) {
    struct routing routing;
    find_live_members(cluster->membership, &routing);
    if (cluster->ownership->view_is_old ||
        memcmp(routing.live, view_current(cluster)->now.live, sizeof routing.live) != 0)
        begin_rebalancing(cluster, work);
}

void ownership_mark_view_old(struct cluster *cluster) {
    cluster->ownership->view_is_old = cluster->membership->changed = true;
}

void ownership_serve_without_list(struct cluster *cluster) {
    if (!members_current(cluster->membership) && !cluster->ownership->serves_without_list)
        ownership_mark_view_old(cluster);
    cluster->ownership->serves_without_list = true;
}

void ownership_saw_foreign_key(struct cluster *cluster, struct deferred_work *work) {
    struct ownership *ownership = cluster->ownership;
    ownership->foreign_at = work->now;
    ownership->foreign_since_pass = true;
    if (ownership->state == STEADY || ownership->state == PURGING)
        begin_rebalancing(cluster, work);
}

void ownership_leave(struct cluster *cluster, micros now) {
    ownership_mark_view_old(cluster);
    cluster->ownership->handoff_deadline = now + cluster->membership->settings.handoff_time;
}

void ownership_settle(struct cluster *cluster, struct deferred_work *work) {
    struct ownership *ownership = cluster->ownership;
    struct membership *membership = cluster->membership;
    ownership_refresh(cluster, work);
    mark_holders(membership);
    if (ownership->state == REVOKING) {
        micros leases_end = ownership_leases_revoke(cluster, ownership->revoked_epoch);
        if (!members_current(membership))
            return;
        cache_wake_by(work->cache, leases_end);
        if (work->now >= leases_end) {
            if (ownership_start_is_slow(cluster))
                ping_all_soon(membership, work->now);
            if (!membership->started_at)
                membership->started_at = work->now;
            enter(cluster, work, OPEN);
        }
    } else if (members_former(membership) && ownership_is_settled(cluster)) {
        members_forget_former(membership);
        enter(cluster, work, STEADY);
    }
}

/* A node that has missed a write must hear of it before it passes anything on. And a write of its
 * own that is still on its way would drop the value that it hands over. */
static bool may_hand_off(const struct cluster *cluster, micros now) {
    const struct membership *membership = cluster->membership;
    FOR_EACH_PEER (peer, membership) {
        bool in_step =
            peer->status.knows_epoch == membership->epoch &&
            (membership->leaving || (peer_state(peer) == PEER_UP &&
                                     (peer->status.leaving || peer_agrees(membership, peer))));
        if (peer_is_reachable(peer) && !in_step)
            return false;
    }
    return !others_will_replay(cluster, membership->name) && !handoff_is_paused(cluster, now) &&
           !open_writes_predate_view(cluster) &&
           (membership->leaving || now >= cluster->ownership->foreign_at + FOREIGN_QUIET);
}

static void finish_handoff(struct cluster *cluster, struct deferred_work *work, bool in_time) {
    handoff_abandon(cluster);
    uint64_t count = handoff_take_count(cluster);
    if (!in_time)
        LOG_WARN(cluster->membership->log, "the hand-off did not finish within handoff_time");
    if (count > 0)
        LOG_NOTE(cluster->membership->log, "handed %" PRIu64 " entries to their owners", count);
    if (cluster->membership->leaving) {
        cluster->ownership->has_handed_off = true;
        if (cluster->ownership->state == HANDING_OFF)
            cluster->ownership->state = OPEN;
    } else {
        enter(cluster, work, PURGING);
        purge_begin(cluster, work);
        client_leases_end_all(
            cache_client_leases(work->cache)); /* the record has no keys to sort */
    }
}

/* A new owner refuses an entry unless this node knows that the key's recent writes have ended. It
 * learns that from pings, so a pass begins with a fresh round of them. */
static bool has_fresh_statuses(struct cluster *cluster, struct deferred_work *work) {
    struct ownership *ownership = cluster->ownership;
    bool has_all = true;
    if (!ownership->pinged_for_pass) {
        ownership->pinged_for_pass = work->now;
        ping_all_soon(cluster->membership, work->now);
    }
    FOR_EACH_PEER (peer, cluster->membership)
        has_all &=
            !peer_is_reachable(peer) || peer->status.confirmed_at >= ownership->pinged_for_pass;
    if (!has_all)
        cache_wake_by(work->cache, work->now + PING_POLL);
    return has_all;
}

static void tick_open(struct cluster *cluster, struct deferred_work *work) {
    struct ownership *ownership = cluster->ownership;
    if (!may_hand_off(cluster, work->now)) {
        ownership->pinged_for_pass = 0;
    } else if (has_fresh_statuses(cluster, work)) {
        if (!ownership->handoff_deadline)
            ownership->handoff_deadline = work->now + cluster->membership->settings.handoff_time;
        ownership->state = HANDING_OFF;
        ownership->foreign_since_pass = false;
        ownership->pinged_for_pass = 0;
        handoff_begin(cluster);
        cache_wake_by(work->cache, work->now);
    }
}

static void tick_handing_off(struct cluster *cluster, struct deferred_work *work) {
    struct ownership *ownership = cluster->ownership;
    if (work->now >= ownership->handoff_deadline) {
        finish_handoff(cluster, work, false);
        return;
    }
    enum pass_state pass = handoff_step(cluster, work);
    if (pass == PASS_RUNNING)
        return;
    if (pass == PASS_DONE && (cluster->membership->leaving || !ownership->foreign_since_pass)) {
        finish_handoff(cluster, work, true);
        return;
    }
    handoff_abandon(cluster);
    handoff_pause(cluster, work->now + PASS_RETRY);
    ownership->state = OPEN;
}

static void tick_purging(struct cluster *cluster, struct deferred_work *work) {
    if (purge_step(cluster) == PASS_RUNNING) {
        /* A pause, so that whoever waits for the cluster's lock gets it. */
        cache_wake_by(work->cache, work->now + MILLISECOND);
        return;
    }
    if (client_leases_terms(cache_client_leases(work->cache)).ending > 0)
        return;
    cluster->ownership->state = STEADY;
    cluster->membership->epoch++; /* a batch of the hand-off that arrives late is now refused */
    ping_all_soon(cluster->membership, work->now);
}

/* Peers give a starting node its keys at once, which keeps each load in one place. If it holds
 * them for long, they are better off with the stand-in. */
static void tick_starting(struct cluster *cluster, struct deferred_work *work) {
    struct ownership *ownership = cluster->ownership;
    if (!ownership->listed_at)
        ownership->listed_at = work->now;
    if (work->now < ownership->listed_at + SLOW_START) {
        cache_wake_by(work->cache, ownership->listed_at + SLOW_START);
    } else if (!ownership->start_is_slow) {
        ownership->start_is_slow = true;
        ping_all_soon(cluster->membership, work->now);
    }
}

bool ownership_start_is_slow(const struct cluster *cluster) {
    return cluster->ownership->start_is_slow && !cluster->membership->started_at;
}

static void tick_state(struct cluster *cluster, struct deferred_work *work) {
    const struct ownership *ownership = cluster->ownership;
    enum ownership_state state = ownership->state;
    /* A node that has not started has nothing to hand off. The deadline holds in any state, for a
     * frozen peer can keep this node revoking for half of `down_after`. */
    if (cluster->membership->leaving && !cluster->membership->started_at)
        finish_handoff(cluster, work, true);
    else if (cluster->membership->leaving && work->now >= ownership->handoff_deadline)
        finish_handoff(cluster, work, false);
    else if (!cluster->membership->started_at && members_current(cluster->membership))
        tick_starting(cluster, work);
    else if (state == OPEN)
        tick_open(cluster, work);
    else if (state == HANDING_OFF)
        tick_handing_off(cluster, work);
    else if (state == PURGING)
        tick_purging(cluster, work);
}

void ownership_tick(struct cluster *cluster, struct deferred_work *work) {
    struct ownership *ownership = cluster->ownership;
    if (!ownership->has_handed_off)
        tick_state(cluster, work);
    /* It stays until its clients' leases have ended, so that no write has to wait them out. */
    ownership->has_left |= ownership->has_handed_off &&
                           (fence_is_needless(cluster) || !cluster->membership->started_at ||
                            work->now >= ownership->handoff_deadline);
    if (cluster->membership->leaving && !ownership->has_left)
        cache_wake_by(work->cache, ownership->handoff_deadline);
}

bool ownership_can_grant(const struct cluster *cluster, const struct peer *peer) {
    return cluster->ownership->state == STEADY && peer_state(peer) == PEER_UP &&
           !peer->status.leaving && peer_agrees(cluster->membership, peer);
}

micros ownership_grant(struct cluster *cluster, struct peer *peer, micros now) {
    if (!ownership_can_grant(cluster, peer) || fence_is_ignored_by(cluster, peer, now))
        return 0;
    micros duration = cluster->membership->settings.down_after / 2;
    ownership_lease_grant(peer, now + duration);
    return duration;
}

/* Pass time 0 so that expired leases count. A revoked lease is zeroed, so any other means that the
 * peer had finished rebalancing. */
bool ownership_is_settled(const struct cluster *cluster) {
    return cluster->ownership->state == STEADY && ownership_leases_cover(cluster, 0);
}

bool ownership_has_left(const struct cluster *cluster) {
    return cluster->ownership->has_left;
}
