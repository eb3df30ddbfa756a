#include "membership/status.h"

#include "membership/members.h"
#include "membership/senders.h"

void peer_status_new_run(struct membership *membership, struct peer *peer,
                         const struct sender *sender) {
    struct peer_status *status = &peer->status;
    senders_forget(membership, peer);
    status->past_incarnation = status->incarnation;
    status->incarnation = sender->incarnation;
    status->runs++;
    status->pairing = sender->pairing;
    status->epoch = status->serial = status->ended = status->knows_epoch = status->revision = 0;
    status->leaving = status->holding = status->waiting = false;
    peers_count_arrival(membership);
    membership->changed = true;
}

void peer_status_run_is_alive(struct peer *peer, uint64_t incarnation) {
    if (incarnation == peer->status.past_incarnation)
        peer->status.past_incarnation = 0;
}

static bool raise_to(struct membership *membership, struct peer *peer, uint64_t *number,
                     uint64_t given) {
    if (given <= *number)
        return false;
    senders_forget(membership, peer);
    *number = given;
    return true;
}

bool peer_status_take_pairing(struct membership *membership, struct peer *peer,
                              const struct sender *sender) {
    return raise_to(membership, peer, &peer->status.pairing, sender->pairing);
}

bool peer_status_take_epoch(struct membership *membership, struct peer *peer,
                            const struct sender *sender) {
    return raise_to(membership, peer, &peer->status.epoch, sender->epoch);
}

static void log_agreement(const struct membership *membership, struct peer *peer) {
    struct peer_status *status = &peer->status;
    bool agrees = peer_agrees(membership, peer);
    bool differs = !agrees && !status->leaving && status->digest != 0;
    if (differs && !status->disagreement_logged)
        LOG_WARN(membership->log,
                 "node %s has a different member list; until the lists agree, "
                 "every write goes to every node",
                 peer->name);
    else if (agrees && status->disagreement_logged)
        LOG_NOTE(membership->log, "node %s has the same member list again", peer->name);
    status->disagreement_logged = differs;
}

enum tie peer_status_read_tie(const msgpack_object *fields) {
    uint64_t tie = TIE_LISTED;
    read_uint(read_field(fields, "tie"), &tie);
    return (enum tie)LESSER(tie, TIE_LISTED);
}

void peer_status_take(struct membership *membership, struct peer *peer,
                      const msgpack_object *fields) {
    struct peer_status *status = &peer->status;
    uint64_t serial = 0;
    uint64_t digest = 0;
    /* Its pings and its replies come over different connections, and overtake each other. */
    if (!read_uint(read_field(fields, "serial"), &serial) || serial <= status->serial)
        return;
    read_uint(read_field(fields, "members"), &digest);
    bool leaving = read_flag(read_field(fields, "leaving"));
    bool waiting = read_flag(read_field(fields, "waiting"));
    bool holding = read_flag(read_field(fields, "holding"));
    if (leaving && !status->leaving)
        LOG_NOTE(membership->log, "node %s is leaving", peer->name);
    membership->changed |= status->serial == 0 || digest != status->digest ||
                           leaving != status->leaving || holding != status->holding ||
                           waiting != status->waiting;
    status->serial = serial;
    status->ended = read_count(fields, "ended");
    status->digest = digest;
    status->leaving = leaving;
    status->holding = holding;
    status->waiting = waiting;
    status->tie = peer_status_read_tie(fields);
    status->revision = read_count(fields, "revision");
    log_agreement(membership, peer);
}

void peer_status_untie(struct peer *peer) {
    peer->status.tie = TIE_NONE;
}

/* Less a little for the time since the last reading, in case the peer's clock runs slow. */
micros peer_clock_at(const struct peer *peer, micros moment) {
    return moment + peer->status.clock_ahead - GREATER(moment - peer->status.confirmed_at, 0) / 64;
}

void peer_status_confirm(struct membership *membership, struct peer *peer, uint64_t epoch,
                         micros sent, micros clock, micros now) {
    struct peer_status *status = &peer->status;
    /* A reply that was slow to arrive says less about the clock than an earlier one did. */
    micros known = status->knows_epoch ? peer_clock_at(peer, now) : clock;
    status->clock_ahead = GREATER(clock, known) - now;
    status->confirmed_at = GREATER(status->confirmed_at, sent);
    membership->changed |= epoch > status->knows_epoch;
    status->knows_epoch = GREATER(status->knows_epoch, epoch);
}
