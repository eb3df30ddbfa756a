/* Pings. A ping and its reply each carry their sender's status, and the reply may carry a promise.
 */
#include "cluster/state.h"

#include "base/bounds.h"
#include "wire/endpoint.h"

#include <stdlib.h>

#define COMPLAINT_INTERVAL (60 * SECOND)

enum { STATUS_FIELDS = 5 };

struct ping {
    struct peer_call call;
    micros sent;
    uint64_t epoch;
    unsigned runs; /* the peer's, when it was sent */
};

static bool has_entries(const struct cluster *cluster) {
    for (struct group *group = NULL; (group = cache_next_group(cluster->cache, group));) {
        if (store_entries(group_store(group)) > 0)
            return true;
    }
    return false;
}

static void put_status(struct cluster *cluster, const struct peer *to, struct buffer *frame) {
    put_uint_field(frame, "serial", ++cluster->status_serial);
    put_uint_field(frame, "members", cluster->placement ? cluster->placement->digest : 0);
    put_bool_field(frame, "leaving", cluster->leaving);
    put_bool_field(frame, "holding", !ownership_can_grant(cluster, to) && has_entries(cluster));
    size_t behind = 0;
    LIST_EACH (at, &cluster->peers)
        behind += has_missed_writes(PEER_AT(at));
    put_text(frame, "owes");
    put_array(frame, behind);
    for (struct list *at = cluster->peers.next; behind > 0; at = at->next) {
        if (has_missed_writes(PEER_AT(at))) {
            put_text(frame, PEER_AT(at)->name);
            behind--;
        }
    }
}

static void log_agreement(struct cluster *cluster, struct peer *peer) {
    bool differs = !peer_agrees(cluster, peer) && !peer->leaving && peer->digest != 0;
    if (differs && !peer->disagreement_logged)
        LOG_WARN(&cluster->log,
                 "node %s has a different member list; until the lists agree, "
                 "every write goes to every node",
                 peer->name);
    else if (peer_agrees(cluster, peer) && peer->disagreement_logged)
        LOG_NOTE(&cluster->log, "node %s has the same member list again", peer->name);
    peer->disagreement_logged = differs;
}

static void take_status(struct cluster *cluster, struct peer *peer, const msgpack_object *fields) {
    uint64_t serial = 0;
    uint64_t digest = 0;
    /* Its pings and its replies come over different connections, and overtake each other. */
    if (!read_uint(read_field(fields, "serial"), &serial) || serial <= peer->status_serial)
        return;
    read_uint(read_field(fields, "members"), &digest);
    bool leaving = read_flag(read_field(fields, "leaving"));
    bool holding = read_flag(read_field(fields, "holding"));
    const msgpack_object *replays_to = read_field(fields, "owes");
    if (leaving && !peer->leaving)
        LOG_NOTE(&cluster->log, "node %s is leaving", peer->name);
    cluster->news |= digest != peer->digest || leaving != peer->leaving ||
                     holding != peer->holding || peer->replays_to || peer->replays_to_anyone ||
                     read_length(replays_to) > 0;
    peer->status_serial = serial;
    peer->digest = digest;
    peer->leaving = leaving;
    peer->holding = holding;
    covey_names_destroy(peer->replays_to);
    peer->replays_to = NULL;
    peer->replays_to_anyone =
        read_length(replays_to) > 0 && !read_names(replays_to, &peer->replays_to);
    log_agreement(cluster, peer);
}

static void complain(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                     const char *what, covey_bytes detail) {
    if (work->now >= peer->complained_at + COMPLAINT_INTERVAL) {
        peer->complained_at = work->now;
        LOG_WARN(&cluster->log, "node %s at %s %s %s", peer->name, peer->endpoint, what,
                 quote(detail).text);
    }
    peer_set_down(cluster, work, peer, "it does not accept pings");
}

static void take_pong(const struct ping *ping, struct deferred_work *work,
                      const struct reply *reply) {
    struct cluster *cluster = ping->call.cluster;
    struct peer *peer = ping->call.peer;
    struct sender sender;
    if (reply->status == COVEY_OVERLOADED)
        return;
    if (reply->status != COVEY_OK || !read_sender(read_field(reply->result, "from"), &sender)) {
        complain(cluster, work, peer, "refuses this node:", reply->message);
        return;
    }
    if (!bytes_are(sender.name, peer->name)) {
        complain(cluster, work, peer, "calls itself", sender.name);
        return;
    }
    /* Incarnations have no order, and any process can send a request under the peer's name. But one
     * that answers at the peer's endpoint, when asked after the last change, is the live one. */
    if (sender.incarnation != peer->incarnation && ping->runs != peer->runs)
        return;
    if (sender.incarnation == peer->past_incarnation)
        peer->past_incarnation = 0;
    peer_set_heard(cluster, work, peer);
    bool is_latest = peer_observe(cluster, work, peer, &sender);
    take_status(cluster, peer, reply->result);
    peer->clock_ahead = read_duration(read_field(reply->result, "clock")) - work->now;
    cluster->news |= ping->epoch > peer->knows_epoch;
    peer->knows_epoch = GREATER(peer->knows_epoch, ping->epoch);

    /* Timed from the ping, which is before the peer began to time it; less a little, in case the
     * peer's clock runs fast. One from before a change of incarnation may have been withdrawn by a
     * message that was ignored. */
    micros lease = LESSER(read_duration(read_field(reply->result, "promise")), LIMIT_TIMEOUT);
    if (lease > 0 && is_latest && ping->runs == peer->runs && peer_agrees(cluster, peer))
        peer->held_lease_until = GREATER(peer->held_lease_until, ping->sent + lease - lease / 64);
}

static void end_ping(struct peer_call *call, struct deferred_work *work, enum call_outcome how,
                     const struct reply *reply) {
    struct ping *ping = OWNER_OF(call, struct ping, call);
    if (how == CALL_ANSWERED)
        take_pong(ping, work, reply);
    free(ping);
}

void ping_send(struct cluster *cluster, struct deferred_work *work, struct peer *peer) {
    struct ping *ping = malloc(sizeof *ping);
    if (!ping)
        return;
    *ping = (struct ping){
        .call.end = end_ping, .sent = work->now, .epoch = cluster->epoch, .runs = peer->runs};
    peer->ping_sent = work->now;
    struct buffer frame = {0};
    peer_call_begin(cluster, &ping->call, peer,
                    work->now + GREATER(cluster->settings.down_after, SECOND), &frame, PEER_PING,
                    STATUS_FIELDS + 2);
    put_status(cluster, peer, &frame);
    put_bool_field(&frame, "offers_promise", ownership_can_grant(cluster, peer));
    put_text_field(&frame, "endpoint", cluster->endpoint);
    peer_call_send(&ping->call, &frame);
}

void ping_soon(struct cluster *cluster, const struct deferred_work *work, struct peer *peer) {
    /* In a partition each node's view changes once for every peer that it loses. Spacing the pings
     * by the cluster's size keeps them to about a thousand a second from each node. */
    micros earliest = peer->ping_sent + (micros)cluster->peers_by_id.count * MILLISECOND;
    if (is_reachable(peer)) {
        peer->ping_at = LESSER(peer->ping_at, GREATER(earliest, work->now));
        cache_wake_by(cluster->cache, peer->ping_at);
    }
}

void ping_all_soon(struct cluster *cluster, const struct deferred_work *work) {
    LIST_EACH (at, &cluster->peers)
        ping_soon(cluster, work, PEER_AT(at));
}

/* A node that is not in the list may hold keys all the same, so writes must reach it. */
static covey_status meet_stranger(const struct incoming_call *incoming, struct peer **peer,
                                  covey_error *error) {
    struct cluster *cluster = incoming->cluster;
    covey_bytes name = incoming->request->sender.name;
    covey_bytes given;
    struct endpoint endpoint = {""};
    if (bytes_are(name, cluster->name))
        return FAIL(error, COVEY_BAD_REQUEST, "this node is called %s too", cluster->name);
    if (cluster->peers_by_id.count >= 2 * (size_t)MOST_MEMBERS)
        return FAIL(error, COVEY_UNAVAILABLE, "this node knows of too many others");
    if (read_bytes(read_field(incoming->request->fields, "endpoint"), &given) &&
        given.size < sizeof endpoint.text)
        bytes_copy(endpoint.text, given);
    covey_status status = endpoint_check(endpoint.text, false, error);
    if (status != COVEY_OK)
        return status;
    *peer = peer_add(cluster, incoming->work->now, name, covey_text(endpoint.text));
    return *peer ? COVEY_OK : FAIL_MEMORY(error);
}

static void answer_ping(const struct incoming_call *incoming, struct peer *peer,
                        struct buffer *frame) {
    struct cluster *cluster = incoming->cluster;
    const struct sender *sender = &incoming->request->sender;
    peer->pinged_at = incoming->work->now;
    bool is_latest = peer_observe(cluster, incoming->work, peer, sender);
    if (sender->incarnation == peer->incarnation)
        take_status(cluster, peer, incoming->request->fields);
    if (!peer->held_lease_until && peer_agrees(cluster, peer) &&
        read_flag(read_field(incoming->request->fields, "offers_promise")))
        ping_soon(cluster, incoming->work, peer);
    cluster_settle(cluster, incoming->work);

    reply_begin(frame, &incoming->request->id, COVEY_OK);
    put_map(frame, STATUS_FIELDS + 3);
    put_status(cluster, peer, frame);
    struct sender self = sender_to(cluster, peer);
    put_text(frame, "from");
    put_sender(frame, &self);
    put_duration_field(frame, "clock", incoming->work->now);
    put_duration_field(frame, "promise",
                       is_latest ? ownership_grant_lease(cluster, peer, incoming->work->now) : 0);
}

void serve_ping(const struct incoming_call *incoming) {
    struct cluster *cluster = incoming->cluster;
    struct buffer frame = {0};
    covey_error error;
    cluster_lock(cluster);
    struct peer *peer = peer_by_name(cluster, incoming->request->sender.name);
    if (cluster->stopped)
        reply_failure(&frame, &incoming->request->id, COVEY_OVERLOADED, "the node is stopping");
    else if (peer || meet_stranger(incoming, &peer, &error) == COVEY_OK)
        answer_ping(incoming, peer, &frame);
    else
        reply_failure(&frame, &incoming->request->id, error.status, error.message);
    cluster_unlock(cluster, incoming->work);
    incoming_reply(incoming, &frame);
}
