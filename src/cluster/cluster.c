/* The cluster's life, and the way from each outside event to the file that handles it. */
#include "cluster/cluster.h"

#include "cluster/behind.h"
#include "cluster/fence.h"
#include "cluster/fetch_call.h"
#include "cluster/giver.h"
#include "cluster/handoff.h"
#include "cluster/isolation.h"
#include "cluster/lock.h"
#include "cluster/missed_writes.h"
#include "cluster/open_writes.h"
#include "cluster/ownership.h"
#include "cluster/peer_events.h"
#include "cluster/ping.h"
#include "cluster/route_write.h"
#include "cluster/serve.h"
#include "cluster/swap.h"
#include "cluster/view.h"
#include "membership/health.h"
#include "membership/membership.h"
#include "membership/senders.h"

#include <stdio.h>
#include <stdlib.h>

static struct route route(void *context, covey_bytes key, bool from_peer) {
    return view_route(view_current(context), key, from_peer);
}

static const char *owner(void *context, covey_bytes key) {
    const struct cluster *cluster = context;
    const struct routing *routing = &view_current(cluster)->now;
    const struct slot *slot = routing_slot(routing, key);
    return slot ? routing->placement->members[slot - routing->placement->slots].name
                : cluster->membership->name;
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
    cluster_lock_init(cluster, log);
    cluster->membership = membership_new(cache, transport, self, &cluster->log, seed);
    cluster->views = views_new();
    cluster->missed_writes = missed_writes_new();
    cluster->behind = behind_new();
    cluster->changes = changes_new();
    cluster->held_writes = held_writes_new();
    cluster->open_writes = open_writes_new();
    cluster->waiting_swaps = waiting_swaps_new();
    cluster->handoff = handoff_new();
    cluster->ended_peers = ended_peers_new();
    cluster->fence = fence_new();
    cluster->ownership = ownership_new();
    if (!cluster->membership || !cluster->views || !cluster->missed_writes || !cluster->behind ||
        !cluster->changes || !cluster->held_writes || !cluster->open_writes ||
        !cluster->waiting_swaps || !cluster->handoff || !cluster->ended_peers || !cluster->fence ||
        !cluster->ownership) {
        cluster_destroy(cluster);
        return NULL;
    }
    cache_set_peers(cache, &(struct cache_peers){route, owner, peer_reads_send, foreign, cluster});
    return cluster;
}

void cluster_configure(struct cluster *cluster, struct deferred_work *work,
                       const struct cluster_settings *settings) {
    struct membership *membership = cluster->membership;
    cluster_lock(cluster);
    if (settings->name && !membership->cluster_name[0])
        snprintf(membership->cluster_name, sizeof membership->cluster_name, "%s", settings->name);
    if (settings->down_after < membership->settings.down_after) {
        health_restart_count(membership, work->now);
        ownership_mark_view_old(cluster); /* which revokes the longer leases */
    }
    membership->settings = *settings;
    membership->settings.name = membership->cluster_name;
    cluster_unlock(cluster, work);
}

void cluster_start(struct cluster *cluster, micros now) {
    cluster_lock(cluster);
    fence_start(cluster, now);
    cluster_unlock(cluster, NULL);
}

void cluster_stop(struct cluster *cluster, struct deferred_work *work) {
    struct membership *membership = cluster->membership;
    cluster_lock(cluster);
    membership->stopped = true;
    handoff_abandon(cluster);
    changes_expire(cluster, work, NEVER);
    FOR_EACH_PEER (peer, membership)
        health_set_down(membership, peer, work->now, NULL);
    ownership_mark_view_old(cluster);
    ownership_refresh(cluster, work);
    FOR_EACH_PEER (peer, membership)
        peer_hang_up(membership, work, peer);
    writes_resume(cluster, work); /* which ends them */
    cluster_unlock(cluster, work);
}

void cluster_destroy(struct cluster *cluster) {
    if (!cluster)
        return;
    for (struct peer *peer; cluster->membership && (peer = peer_after(cluster->membership, NULL));)
        peer_forget(cluster, peer);
    free(cluster->ownership);
    fence_destroy(cluster->fence);
    free(cluster->ended_peers);
    free(cluster->handoff);
    free(cluster->waiting_swaps);
    free(cluster->open_writes);
    free(cluster->held_writes);
    free(cluster->changes);
    free(cluster->behind);
    free(cluster->missed_writes);
    views_destroy(cluster->views);
    membership_destroy(cluster->membership);
    cluster_lock_destroy(cluster);
    free(cluster);
}

void cluster_tick(struct cluster *cluster, struct deferred_work *work) {
    cluster_lock(cluster);
    if (!cluster->membership->stopped) {
        isolation_tick(cluster, work->now);
        behind_tick(cluster, work);
        pings_tick(cluster, work);
        calls_expire(cluster->membership, work);
        changes_expire(cluster, work, work->now);
        /* Time has passed, so leases and waits may have ended. */
        cluster->membership->changed = true;
        cluster_settle(cluster, work);
        ownership_tick(cluster, work);
    }
    cluster_unlock(cluster, work);
}

void cluster_leave(struct cluster *cluster, struct deferred_work *work) {
    cluster_lock(cluster);
    if (!cluster->membership->leaving) {
        cluster->membership->leaving = true;
        ownership_leave(cluster, work->now);
    }
    cluster_unlock(cluster, work);
}

bool cluster_has_left(struct cluster *cluster) {
    cluster_lock(cluster);
    bool left = ownership_has_left(cluster);
    cluster_unlock(cluster, NULL);
    return left;
}

void cluster_link_event(struct cluster *cluster, struct deferred_work *work, link_id link,
                        enum link_event event) {
    cluster_lock(cluster);
    struct peer *peer = peer_by_link(cluster->membership, link);
    if (peer)
        peer_lose_link(cluster, work, peer, event);
    cluster_unlock(cluster, work);
}

void cluster_link_reply(struct cluster *cluster, struct deferred_work *work, link_id link,
                        const struct reply *reply) {
    cluster_lock(cluster);
    calls_take_reply(cluster->membership, work, link, reply);
    cluster_unlock(cluster, work);
}

void cluster_serve(struct cluster *cluster, struct deferred_work *work,
                   const struct peer_request *request, struct reply_path *path) {
    static void (*const handlers[PEER_OP_COUNT])(const struct incoming_call *) = {
        [PEER_PING] = serve_ping,       [PEER_FETCH] = serve_fetch,   [PEER_PEEK] = serve_peek,
        [PEER_WRITE] = serve_write,     [PEER_DROP] = serve_drop,     [PEER_RECALL] = serve_recall,
        [PEER_HANDOFF] = serve_handoff, [PEER_CLAIM] = serve_fetch,   [PEER_RENEW] = serve_write,
        [PEER_FILL] = serve_write,      [PEER_RELEASE] = serve_write, [PEER_SWAP] = serve_write,
    };
    const struct incoming_call incoming = {cluster, work, request, path};
    covey_error error;
    if (sender_check_cluster(cluster->membership, &request->sender, &error) == COVEY_OK)
        handlers[request->op](&incoming);
    else
        incoming_refuse(&incoming, error.status, error.message);
}

bool cluster_write(struct cluster *cluster, struct deferred_work *work, struct write *write) {
    struct change *change = write_prepare(cluster, work, write);
    if (!change)
        return true;
    cluster_lock(cluster);
    bool is_done = write_route(change, work, write);
    cluster_unlock(cluster, work);
    return is_done;
}
