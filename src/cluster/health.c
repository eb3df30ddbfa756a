/* Who is up. A peer is down when its connection closes, or after `down_after` without a reply
 * that came in time; pings are answered by workers, which never block, so a slow load is not
 * silence. Only replies count, not the peer's own requests: a node that cannot be reached is down
 * even if it can reach this one. */
#include "cluster/state.h"

/* A down peer gets a new connection this often. An old one could sit in TCP's back-off for many
 * seconds after a partition has healed. */
#define REDIAL_INTERVAL SECOND
/* The longest that a returning peer is kept waiting for what other nodes owe it. */
#define LONGEST_RETURN SECOND
/* Ticks come every 250 ms. A much longer gap means that this process was not running. */
#define FROZEN_GAP (750 * MILLISECOND)

static micros ping_interval(const struct cluster *cluster, const struct peer *peer) {
    return is_reachable(peer) ? cluster->settings.down_after / 4 : REDIAL_INTERVAL;
}

void peer_set_down(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                   const char *why) {
    if (!is_reachable(peer))
        return;
    if (peer->leaving)
        LOG_NOTE(&cluster->log, "node %s has left", peer->name);
    else
        LOG_WARN(&cluster->log, "node %s is down: %s", peer->name, why);
    peer->state = PEER_DOWN;
    peer->held_lease_until = 0;
    cluster->news = true;
    ownership_refresh(cluster, work); /* first, so that the lost calls go to the stand-in */
    peer_hang_up(cluster, work, peer);
    /* At once, to learn whether the process has ended or only the connection. */
    peer->ping_at = work->now;
    cache_wake_by(cluster->cache, work->now);
}

static void set_returning(struct cluster *cluster, struct deferred_work *work, struct peer *peer) {
    peer->state = PEER_RETURNING;
    peer->gone = false;
    peer->heard_at = peer->returned_at = work->now;
    peer->replay_at = 0;
    cluster->news = true;
    ping_soon(cluster, work, peer);
}

static void set_up(struct cluster *cluster, struct peer *peer) {
    peer->state = PEER_UP;
    cluster->news = true;
    LOG_NOTE(&cluster->log, "node %s is up", peer->name);
}

void peer_set_heard(struct cluster *cluster, struct deferred_work *work, struct peer *peer) {
    if (peer->state == PEER_DOWN)
        set_returning(cluster, work, peer);
    else if (peer->state == PEER_STARTING)
        set_up(cluster, peer);
}

void cluster_link_event(struct cluster *cluster, struct deferred_work *work, link_id link,
                        enum link_event event) {
    static const char *const reasons[] = {
        [LINK_CLOSED] = "the connection has closed",
        [LINK_REFUSED] = "nothing answers at its endpoint",
        [LINK_DENIED] = "the handshake failed; its keys or its protocol differ",
    };
    cluster_lock(cluster);
    struct peer *peer = peer_by_link(cluster, link);
    if (peer && event == LINK_REFUSED && !peer->gone) {
        peer->gone = cluster->news = true;
        peer->granted_lease_until = 0; /* nobody is left to rely on it */
        missed_writes_inherit(cluster, work, peer);
    }
    if (peer)
        peer_set_down(cluster, work, peer, reasons[event]);
    cluster_unlock(cluster, work);
}

static void meet_new_run(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                         const struct sender *sender) {
    if (peer->incarnation) {
        missed_writes_inherit(cluster, work, peer);
        cluster->view_is_old = true; /* it knows nothing of the hot copies that it granted */
    }
    peer->past_incarnation = peer->incarnation;
    peer->incarnation = sender->incarnation;
    peer->runs++;
    peer->pairing = sender->pairing;
    peer->epoch = peer->status_serial = peer->knows_epoch = 0;
    peer->held_lease_until = 0;
    peer->leaving = peer->holding = false;
    cluster->arrivals++;
    cluster->news = true;
    /* It has just started. Routing to it before it is let in keeps each load in one place. */
    if (!is_reachable(peer)) {
        peer_hang_up(cluster, work, peer);
        set_returning(cluster, work, peer);
    }
}

bool peer_observe(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                  const struct sender *sender) {
    /* A message for another node that has had this endpoint carries that node's pairing. */
    bool misaddressed = sender->addressee.size > 0 && !bytes_are(sender->addressee, cluster->name);
    if (cluster->stopped || misaddressed || sender->incarnation == peer->past_incarnation)
        return false;
    if (sender->incarnation != peer->incarnation)
        meet_new_run(cluster, work, peer, sender);
    if (sender->pairing > peer->pairing) {
        LOG_WARN(&cluster->log,
                 "node %s had given this node up and kept no record of the writes "
                 "that it missed: dropping all entries",
                 peer->name);
        peer->pairing = sender->pairing;
        flush_everything(work);
    }
    if (sender->epoch > peer->epoch) {
        peer->epoch = sender->epoch;
        peer->held_lease_until = 0;
    }
    return sender->epoch == peer->epoch && sender->pairing == peer->pairing;
}

struct peer *incoming_sender(const struct incoming_call *incoming) {
    const struct sender *sender = &incoming->request->sender;
    struct peer *peer = peer_by_name(incoming->cluster, sender->name);
    return peer && peer_observe(incoming->cluster, incoming->work, peer, sender) ? peer : NULL;
}

bool others_will_replay(const struct cluster *cluster, const char *name) {
    LIST_EACH (at, &cluster->peers) {
        if (is_reachable(PEER_AT(at)) && peer_will_replay(PEER_AT(at), name))
            return true;
    }
    return false;
}

void health_settle(struct cluster *cluster, struct deferred_work *work) {
    LIST_EACH (at, &cluster->peers) {
        struct peer *peer = PEER_AT(at);
        if (is_reachable(peer) && has_missed_writes(peer))
            replay_missed_writes(cluster, work, peer);
        if (peer->state == PEER_RETURNING && !has_missed_writes(peer) &&
            (work->now >= peer->returned_at + LONGEST_RETURN ||
             !others_will_replay(cluster, peer->name)))
            set_up(cluster, peer);
        if (has_missed_writes(peer) != peer->missed_as_announced) {
            peer->missed_as_announced = has_missed_writes(peer);
            ping_all_soon(cluster, work);
        }
    }
}

/* A stranger that has only gone quiet may be a new member whose listing has not arrived yet. */
static bool should_forget(const struct cluster *cluster, const struct peer *peer, micros now) {
    if (peer->is_member || is_reachable(peer) || now < peer->granted_lease_until)
        return false;
    micros patience = 2 * REDIAL_INTERVAL + (peer->gone ? 0 : 4 * cluster->settings.down_after);
    return (peer->gone && peer->leaving) || now >= peer->pinged_at + patience;
}

static void tick_peer(struct cluster *cluster, struct deferred_work *work, struct peer *peer) {
    micros down_after = cluster->settings.down_after;
    if (work->now >= peer->heard_at + down_after)
        peer_set_down(cluster, work, peer, "it has not answered within down_after");
    if (peer_backlog(peer) >= BACKLOG_HOPELESS)
        peer_set_down(cluster, work, peer, "it does not keep up with what it is sent");
    /* Those that are nearly due go along, so that a tick does not come for each peer. */
    micros early = is_reachable(peer) ? (micros)cluster->peers_by_id.count * MILLISECOND / 4 : 0;
    if (work->now + early >= peer->ping_at && work->now > peer->ping_sent) {
        if (!is_reachable(peer))
            peer_hang_up(cluster, work, peer);
        peer->ping_at = work->now + ping_interval(cluster, peer);
        ping_send(cluster, work, peer);
    }
    cache_wake_by(cluster->cache,
                  LESSER(peer->ping_at, is_reachable(peer) ? peer->heard_at + down_after : NEVER));
}

void health_tick(struct cluster *cluster, struct deferred_work *work) {
    bool was_frozen = cluster->ticked_at && work->now > cluster->ticked_at + FROZEN_GAP;
    cluster->ticked_at = work->now;
    LIST_EACH (at, &cluster->peers) {
        struct peer *peer = PEER_AT(at);
        if (was_frozen) /* the silence was this node's own */
            peer->heard_at = work->now;
        if (should_forget(cluster, peer, work->now)) {
            LOG_NOTE(&cluster->log, "node %s is not a member and is down: forgetting it",
                     peer->name);
            peer_hang_up(cluster, work, peer);
            peer_forget(cluster, peer);
        } else {
            tick_peer(cluster, work, peer);
        }
    }
}
