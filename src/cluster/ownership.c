/* Promises, which let a write skip nodes, and the phases that a node goes through to keep them.
 *
 * In reply to a ping, a calm node promises: "we have the same members, I see you as up, and for the
 * next half of down_after I will hold none of the keys that you answer for, except under your own
 * leases". An owner with a promise from everyone in contact writes without telling them. Without
 * one, it tells all of them. So a node that has no promise running may keep any key: every write
 * reaches it, or lists it as unreached.
 *
 * When its view changes, or a peer sends it a key that is not its own, a node goes through:
 *   OPENING  it raises its epoch and pings everyone, which withdraws its promises. Keys that it was
 *            not keeping already wait until each peer has replied, has died, or its promise has run
 *            out. That takes one round trip as a rule.
 *   OPEN     it keeps any key, and waits until all peers agree and nobody owes anybody a write.
 *   HANDING  it passes the entries that are not its own to their owners.
 *   CLOSING  it drops them, with their flights.
 *   CALM     it makes promises again.
 * A node starts in OPENING with no keys of its own, since its peers may not know of it yet. */
#include "cluster/state.h"

#include <inttypes.h>

/* Peers have stopped sending other nodes' keys if none has come for this long. */
#define FOREIGN_QUIET (250 * MILLISECOND)
#define PASS_RETRY (100 * MILLISECOND)

static bool takes_keys(const struct peer *peer) {
    return (peer->state == PEER_UP || peer->state == PEER_STARTING) && !peer->leaving;
}

static void survey(const struct cluster *cluster, struct routing *routing) {
    *routing = (struct routing){.placement = cluster->placement};
    for (size_t i = 0; routing->placement && i < routing->placement->count; i++) {
        const struct peer *peer = peer_by_id(cluster, routing->placement->slots[i].peer);
        if (peer ? takes_keys(peer) : !cluster->leaving) {
            routing->live[i / 8] |= (uint8_t)(1U << i % 8);
            routing->live_count++;
        }
    }
}

/* A returning peer is not asked for entries: it may not have heard of a write yet. */
static void mark_holders(const struct cluster *cluster, struct placement *placement) {
    bool anyone = false;
    for (size_t i = 0; placement && i < placement->count; i++) {
        const struct peer *peer = peer_by_id(cluster, placement->slots[i].peer);
        bool holding = peer && peer->state == PEER_UP && peer->holding && !has_missed_writes(peer);
        atomic_store_explicit(&placement->slots[i].holding, holding, memory_order_relaxed);
        anyone |= holding;
    }
    if (placement)
        placement->anyone_holding = anyone;
}

static void enter(struct cluster *cluster, struct deferred_work *work,
                  enum ownership_state ownership) {
    struct view *old = cluster->view;
    struct view *view = &cluster->views[old == cluster->views];
    *view = (struct view){.former = cluster->former};
    survey(cluster, &view->now);
    view->keep_rule = ownership == OWNERSHIP_REVOKING ? KEEP_AS_LEASED
                      : ownership == OWNERSHIP_OPEN   ? KEEP_ANY
                                                      : KEEP_OWN;
    if (ownership == OWNERSHIP_REVOKING)
        view->leased = cluster->ownership == OWNERSHIP_REVOKING ? old->leased : old->now;
    view_retain(view);
    mark_holders(cluster, cluster->placement);
    mark_holders(cluster, cluster->former);
    cluster->ownership = ownership;
    cluster->view = view;
    cache_reroute(work);
    view_release(old);
    writes_resume(cluster, work);
    cache_wake_by(cluster->cache, work->now);
}

static void reopen(struct cluster *cluster, struct deferred_work *work) {
    sweep_abandon(cluster);
    if (!cluster->leaving)
        cluster->sweep.deadline = 0;
    cluster->view_is_old = false;
    cluster->news = true;
    cluster->epoch++;
    if (cluster->ownership == OWNERSHIP_STEADY || !cluster->opening_epoch)
        cluster->opening_epoch = cluster->epoch;
    bool leases_may_run =
        cluster->ownership == OWNERSHIP_STEADY || cluster->ownership == OWNERSHIP_REVOKING;
    enter(cluster, work, leases_may_run ? OWNERSHIP_REVOKING : OWNERSHIP_OPEN);
    ping_all_soon(cluster, work);
}

void ownership_refresh(struct cluster *cluster, struct deferred_work *work) {
    struct routing routing;
    survey(cluster, &routing);
    const struct view *view = cluster->view;
    if (cluster->view_is_old || memcmp(routing.live, view->now.live, sizeof routing.live) != 0)
        reopen(cluster, work);
}

void ownership_saw_foreign_key(struct cluster *cluster, struct deferred_work *work) {
    cluster->foreign_at = work->now;
    cluster->foreign_since_pass = true;
    if (cluster->ownership == OWNERSHIP_STEADY || cluster->ownership == OWNERSHIP_PURGING)
        reopen(cluster, work);
}

/* When the last promise that a peer may still rely on ends. */
static micros granted_leases_end(const struct cluster *cluster) {
    micros end = cluster->placement ? 0 : NEVER;
    LIST_EACH (at, &cluster->peers) {
        struct peer *peer = PEER_AT(at);
        if (peer->knows_epoch >= cluster->opening_epoch)
            peer->granted_lease_until = 0;
        end = GREATER(end, peer->granted_lease_until);
    }
    return end;
}

void ownership_settle(struct cluster *cluster, struct deferred_work *work) {
    ownership_refresh(cluster, work);
    mark_holders(cluster, cluster->placement);
    mark_holders(cluster, cluster->former);
    if (cluster->ownership == OWNERSHIP_REVOKING) {
        micros end = granted_leases_end(cluster);
        cache_wake_by(cluster->cache, end);
        if (work->now >= end) {
            cluster->started = true;
            enter(cluster, work, OWNERSHIP_OPEN);
        }
    } else if (cluster->former && ownership_is_settled(cluster)) {
        placement_release(cluster->former);
        cluster->former = NULL;
        enter(cluster, work, OWNERSHIP_STEADY);
    }
}

/* A node that has missed a write must hear of it before it passes anything on. */
static bool may_hand_over(const struct cluster *cluster, micros now) {
    LIST_EACH (at, &cluster->peers) {
        const struct peer *peer = PEER_AT(at);
        bool in_step = peer->state == PEER_UP && peer->knows_epoch == cluster->epoch &&
                       (cluster->leaving || peer->leaving || peer_agrees(cluster, peer));
        if (is_reachable(peer) && !in_step)
            return false;
    }
    return !others_will_replay(cluster, cluster->name) && now >= cluster->sweep.step_at &&
           (cluster->leaving || now >= cluster->foreign_at + FOREIGN_QUIET);
}

static void finish_handing(struct cluster *cluster, struct deferred_work *work, bool in_time) {
    sweep_abandon(cluster);
    if (!in_time)
        LOG_WARN(&cluster->log, "the hand-off did not finish within handoff_time");
    if (cluster->sweep.handed)
        LOG_NOTE(&cluster->log, "handed %" PRIu64 " entries to their owners",
                 cluster->sweep.handed);
    cluster->sweep.handed = 0;
    if (cluster->leaving) {
        cluster->left = true;
        cluster->ownership = OWNERSHIP_OPEN;
    } else {
        enter(cluster, work, OWNERSHIP_PURGING);
        purge_begin(cluster, work);
    }
}

static void tick_open(struct cluster *cluster, struct deferred_work *work) {
    if (cluster->left)
        return;
    if (cluster->leaving && work->now >= cluster->sweep.deadline) {
        finish_handing(cluster, work, false);
    } else if (may_hand_over(cluster, work->now)) {
        if (!cluster->sweep.deadline)
            cluster->sweep.deadline = work->now + cluster->settings.handoff_time;
        cluster->ownership = OWNERSHIP_HANDING_OFF;
        cluster->foreign_since_pass = false;
        handoff_begin(cluster);
        cache_wake_by(cluster->cache, work->now);
    }
}

static void tick_handing(struct cluster *cluster, struct deferred_work *work) {
    if (work->now >= cluster->sweep.deadline) {
        finish_handing(cluster, work, false);
        return;
    }
    enum pass_state state = handoff_step(cluster, work);
    if (state == PASS_RUNNING)
        return;
    if (state == PASS_DONE && (cluster->leaving || !cluster->foreign_since_pass)) {
        finish_handing(cluster, work, true);
        return;
    }
    sweep_abandon(cluster);
    cluster->ownership = OWNERSHIP_OPEN;
    cluster->sweep.step_at = work->now + PASS_RETRY;
    cache_wake_by(cluster->cache, cluster->sweep.step_at);
}

static void tick_closing(struct cluster *cluster, struct deferred_work *work) {
    if (purge_step(cluster) == PASS_RUNNING) {
        /* A pause, so that whoever waits for the cluster's lock gets it. */
        cache_wake_by(cluster->cache, work->now + MILLISECOND);
        return;
    }
    cluster->ownership = OWNERSHIP_STEADY;
    cluster->epoch++; /* a batch of the hand-off that arrives late is now refused */
    ping_all_soon(cluster, work);
}

void ownership_tick(struct cluster *cluster, struct deferred_work *work) {
    if (cluster->ownership == OWNERSHIP_OPEN)
        tick_open(cluster, work);
    else if (cluster->ownership == OWNERSHIP_HANDING_OFF)
        tick_handing(cluster, work);
    else if (cluster->ownership == OWNERSHIP_PURGING)
        tick_closing(cluster, work);
}

bool ownership_can_grant(const struct cluster *cluster, const struct peer *peer) {
    return cluster->ownership == OWNERSHIP_STEADY && peer->state == PEER_UP && !peer->leaving &&
           peer_agrees(cluster, peer);
}

micros ownership_grant_lease(struct cluster *cluster, struct peer *peer, micros now) {
    if (!ownership_can_grant(cluster, peer))
        return 0;
    micros term = cluster->settings.down_after / 2;
    peer->granted_lease_until = GREATER(peer->granted_lease_until, now + term);
    return term;
}

bool ownership_has_all_leases(const struct cluster *cluster, micros now) {
    LIST_EACH (at, &cluster->peers) {
        const struct peer *peer = PEER_AT(at);
        if (is_reachable(peer) && (peer->state != PEER_UP || now >= peer->held_lease_until))
            return false;
    }
    return true;
}

/* A promise that has only run out still shows that its maker was calm. */
bool ownership_is_settled(const struct cluster *cluster) {
    return cluster->ownership == OWNERSHIP_STEADY && ownership_has_all_leases(cluster, 0);
}
