#include "cluster/ping.h"

#include "base/bounds.h"
#include "cache/cache.h"
#include "cluster/behind.h"
#include "cluster/fence.h"
#include "cluster/giver.h"
#include "cluster/introductions.h"
#include "cluster/isolation.h"
#include "cluster/lock.h"
#include "cluster/missed_writes.h"
#include "cluster/open_writes.h"
#include "cluster/ownership.h"
#include "cluster/ownership_lease.h"
#include "cluster/peer_events.h"
#include "cluster/peer_groups.h"
#include "membership/calls.h"
#include "membership/health.h"
#include "membership/members.h"
#include "membership/senders.h"
#include "membership/status.h"

#include <stdlib.h>

enum { STATUS_FIELDS = BEHIND_FIELDS + 8 };

struct ping {
    struct peer_call call;
    struct cluster *cluster;
    micros sent;
    uint64_t epoch;
    uint64_t peers_behind; /* missed_writes_peers_added, when it was sent */
    uint64_t announcement; /* fence_announcement, likewise */
    unsigned runs;         /* the peer's, likewise */
};

static bool has_entries(const struct cache *cache) {
    for (struct group *group = NULL; (group = cache_next_group(cache, group));) {
        if (store_entries(group_store(group)) > 0)
            return true;
    }
    return false;
}

static void put_status(struct cluster *cluster, const struct peer *to, struct buffer *frame,
                       micros now) {
    struct membership *membership = cluster->membership;
    const struct placement *placement = members_current(membership);
    put_behind(cluster, to, frame, now);
    put_fence(cluster, to, frame, now);
    put_uint_field(frame, "ended", writes_ended_through(cluster));
    put_uint_field(frame, "revision", PEER_REVISION);
    put_uint_field(frame, "members", placement ? placement->digest : 0);
    put_uint_field(frame, "tie", tie_to(cluster, to));
    put_bool_field(frame, "waiting", ownership_start_is_slow(cluster));
    put_bool_field(frame, "leaving", membership->leaving);
    put_bool_field(frame, "holding",
                   !ownership_can_grant(cluster, to) && has_entries(membership->cache));
}

static void complain(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                     const char *what, covey_bytes detail) {
    if (health_may_complain(peer, work->now))
        LOG_WARN(cluster->membership->log, "node %s at %s %s %s", peer->name, peer->endpoint, what,
                 quote(detail).text);
    peer_set_down(cluster, work, peer, "it does not accept pings");
}

/* A node that is not of this cluster relies on no lease, so a start need not wait for it. */
static void reject_foreign(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                           covey_bytes why) {
    complain(cluster, work, peer, "is not of this cluster:", why);
    ownership_lease_release(peer);
    cluster->membership->changed = true;
}

/* False, having dealt with the peer, if the reply is a refusal or from another node. */
static bool read_pong_sender(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                             const struct reply *reply, struct sender *sender) {
    covey_error error;
    if (reply->status == COVEY_NOT_FOUND && !peer->is_member)
        peer_status_untie(peer);
    else if (reply->status == COVEY_DENIED)
        reject_foreign(cluster, work, peer, reply->message);
    else if (reply->status != COVEY_OK || !read_sender(read_field(reply->result, "from"), sender))
        complain(cluster, work, peer, "refuses this node:", reply->message);
    else if (sender_check_cluster(cluster->membership, sender, &error) != COVEY_OK)
        reject_foreign(cluster, work, peer, covey_text(error.message));
    else if (!bytes_are(sender->name, peer->name))
        complain(cluster, work, peer, "calls itself", sender->name);
    else
        return true;
    return false;
}

static void take_pong(const struct ping *ping, struct deferred_work *work,
                      const struct reply *reply) {
    struct cluster *cluster = ping->cluster;
    struct peer *peer = ping->call.peer;
    struct sender sender;
    if (reply->status == COVEY_OVERLOADED || !read_pong_sender(cluster, work, peer, reply, &sender))
        return;
    /* Incarnations have no order, and any process can send a request under the peer's name. But one
     * that answers at the peer's endpoint, when asked after the last change, is the live one. */
    if (sender.incarnation != peer->status.incarnation && ping->runs != peer->status.runs)
        return;
    peer_status_run_is_alive(peer, sender.incarnation);
    peer_set_heard(cluster, work, peer);
    bool is_latest = peer_observe(cluster, work, peer, &sender);
    peer_status_take(cluster->membership, peer, reply->result);
    fence_take(cluster, peer, reply->result, work->now);
    fence_take_pong(cluster, peer, reply->result, ping->announcement);
    peer_status_confirm(cluster->membership, peer, ping->epoch, ping->sent,
                        read_duration(read_field(reply->result, "clock")), work->now);
    behind_take(cluster, work, peer, reply->result, false);
    isolation_saw_pong(cluster, peer, work->now);
    missed_writes_stranger_is_told(cluster, peer);
    take_groups_answer(cluster, peer, reply->result);
    take_introductions(cluster, peer, reply->result, work->now);

    /* The lease is timed from the ping, which is before the peer began to time it; less a little,
     * in case the peer's clock runs fast. One from before a change of incarnation may have been
     * revoked by a message that was ignored. */
    micros lease = LESSER(read_duration(read_field(reply->result, "promise")), LIMIT_TIMEOUT);
    if (lease == 0 || !is_latest || ping->runs != peer->status.runs ||
        !peer_agrees(cluster->membership, peer))
        return;
    if (ping->peers_behind == missed_writes_peers_added(cluster))
        ownership_lease_accept(peer, ping->sent + lease - lease / 64);
    else
        ping_soon(cluster->membership, peer, work->now);
}

static void end_ping(struct peer_call *call, struct deferred_work *work, enum call_outcome how,
                     const struct reply *reply) {
    struct ping *ping = OWNER_OF(call, struct ping, call);
    if (how == CALL_ANSWERED)
        take_pong(ping, work, reply);
    free(ping);
}

static void send_ping(struct cluster *cluster, micros now, struct peer *peer) {
    struct membership *membership = cluster->membership;
    struct ping *ping = malloc(sizeof *ping);
    if (!ping)
        return;
    *ping = (struct ping){.call = {.peer = peer, .op = PEER_PING, .end = end_ping},
                          .cluster = cluster,
                          .sent = now,
                          .epoch = membership->epoch,
                          .peers_behind = missed_writes_peers_added(cluster),
                          .announcement = fence_announcement(cluster),
                          .runs = peer->status.runs};
    struct buffer frame = {0};
    peer_call_begin(membership, &ping->call, now + GREATER(membership->settings.down_after, SECOND),
                    &frame, STATUS_FIELDS + GROUPS_FIELDS + 2);
    put_groups_question(cluster, peer, &frame);
    put_status(cluster, peer, &frame, now);
    put_bool_field(&frame, "offers_promise", ownership_can_grant(cluster, peer));
    put_text_field(&frame, "endpoint", membership->endpoint);
    peer_call_send(membership, &ping->call, &frame);
}

static void tick_peer(struct cluster *cluster, struct deferred_work *work, struct peer *peer) {
    struct membership *membership = cluster->membership;
    if (health_is_silent(membership, peer, work->now))
        peer_set_down(cluster, work, peer, "it has not answered within down_after");
    if (peer_backlog_overflows(peer))
        peer_set_down(cluster, work, peer, "it does not keep up with what it is sent");
    if (health_take_ping(membership, peer, work->now)) {
        if (!peer_is_reachable(peer))
            peer_hang_up(membership, work, peer);
        send_ping(cluster, work->now, peer);
    }
    cache_wake_by(work->cache, health_next_check(membership, peer));
}

/* Why the peer is to be forgotten, or NULL. */
static const char *reason_to_forget(const struct cluster *cluster, const struct peer *peer,
                                    micros now) {
    const struct membership *membership = cluster->membership;
    if (peer->is_member || ownership_lease_is_granted(peer, now))
        return NULL;
    if (health_is_given_up(membership, peer, now))
        return peer_is_gone(peer) || tie_to(cluster, peer) == TIE_NONE ? "is down" : NULL;
    bool is_untied = peer_state(peer) == PEER_UP && peer->status.serial != 0 &&
                     peer->status.tie == TIE_NONE && tie_to(cluster, peer) == TIE_NONE;
    return is_untied && members_current(membership) ? "does not list this node" : NULL;
}

void pings_tick(struct cluster *cluster, struct deferred_work *work) {
    struct membership *membership = cluster->membership;
    health_tick(membership, work->now);
    for (struct peer *peer = peer_after(membership, NULL), *next; peer; peer = next) {
        next = peer_after(membership, peer);
        const char *reason = reason_to_forget(cluster, peer, work->now);
        if (!reason) {
            tick_peer(cluster, work, peer);
            continue;
        }
        LOG_NOTE(membership->log, "node %s is not a member and %s: forgetting it", peer->name,
                 reason);
        if (peer_is_gone(peer))
            ended_peers_add(cluster, peer->id, work->now);
        peer_set_down(cluster, work, peer, NULL);
        peer_hang_up(membership, work, peer);
        behind_take_over(cluster, work, peer);
        peer_forget(cluster, peer);
    }
}

static void answer_ping(const struct incoming_call *incoming, struct peer *peer,
                        struct buffer *frame) {
    struct cluster *cluster = incoming->cluster;
    struct membership *membership = cluster->membership;
    const struct sender *sender = &incoming->request->sender;
    micros now = incoming->work->now;
    health_saw_ping(peer, now);
    bool is_latest = peer_observe(cluster, incoming->work, peer, sender);
    if (sender->incarnation == peer->status.incarnation) {
        peer_status_take(membership, peer, incoming->request->fields);
        fence_take(cluster, peer, incoming->request->fields, now);
        behind_take(cluster, incoming->work, peer, incoming->request->fields, true);
    }
    if (!ownership_lease_was_given(peer) && peer_agrees(membership, peer) &&
        read_flag(read_field(incoming->request->fields, "offers_promise")))
        ping_soon(membership, peer, now);
    cluster_settle(cluster, incoming->work);

    reply_begin(frame, &incoming->request->id, COVEY_OK);
    put_map(frame, STATUS_FIELDS + GROUPS_FIELDS + 4);
    put_groups_answer(cluster, incoming->request->fields, frame);
    put_status(cluster, peer, frame, now);
    put_introductions(cluster, peer, frame, now);
    struct sender self = sender_to(membership, peer);
    put_text(frame, "from");
    put_sender(frame, &self);
    put_duration_field(frame, "clock", now);
    put_duration_field(frame, "promise", is_latest ? ownership_grant(cluster, peer, now) : 0);
}

void serve_ping(const struct incoming_call *incoming) {
    struct cluster *cluster = incoming->cluster;
    struct buffer frame = {0};
    covey_error error;
    cluster_lock(cluster);
    covey_bytes name = incoming->request->sender.name;
    const msgpack_object *endpoint = read_field(incoming->request->fields, "endpoint");
    struct peer *peer = peer_by_name(cluster->membership, name);
    if (cluster->membership->stopped)
        reply_failure(&frame, &incoming->request->id, COVEY_OVERLOADED, "the node is stopping");
    else if (!peer && peer_status_read_tie(incoming->request->fields) == TIE_NONE)
        reply_failure(&frame, &incoming->request->id, COVEY_NOT_FOUND, "neither lists the other");
    else if (peer ||
             add_unlisted(cluster, incoming->work->now, name, endpoint, &peer, &error) == COVEY_OK)
        answer_ping(incoming, peer, &frame);
    else
        reply_failure(&frame, &incoming->request->id, error.status, error.message);
    cluster_unlock(cluster, incoming->work);
    incoming_reply(incoming, &frame);
}
