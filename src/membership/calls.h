/* Requests to peers. Each ends exactly once: with its reply, with its link, or at its deadline. */
#ifndef COVEY_MEMBERSHIP_CALLS_H
#define COVEY_MEMBERSHIP_CALLS_H

#include "base/timers.h"
#include "membership/link.h"
#include "membership/peers.h"
#include "wire/peer.h"

enum call_outcome { CALL_ANSWERED, CALL_LOST, CALL_TIMED_OUT };

/* Bytes of requests, counted from a peer's first. */
struct sent_bytes {
    uint64_t all;
    uint64_t writes; /* all but the fetches, claims and peeks */
};

struct peer_call {
    /* Set by the caller, before peer_call_begin: */
    struct peer *peer;
    enum peer_op op;
    size_t held; /* bytes that are kept until the call ends; see peer_held_bytes */
    /* Runs once, under the lock, and may free the call. `reply` comes with CALL_ANSWERED only. */
    void (*end)(struct peer_call *call, struct deferred_work *work, enum call_outcome how,
                const struct reply *reply);
    /* Optional: sees each reply first, and returns true if more are to come. */
    bool (*partial)(struct peer_call *call, struct deferred_work *work, const struct reply *reply);

    /* For calls.c: */
    struct keyed keyed;
    struct list link;
    struct timer deadline;
    struct sent_bytes sent_through; /* up to the end of this request */
    bool unsent;
};

/* Both are to free(), and NULL when out of memory. */
struct calls *calls_new(const struct transport *transport);
struct peer_calls *peer_calls_new(peer_id id);

/* How this node names itself to the peer. */
struct sender sender_to(const struct membership *membership, const struct peer *peer);

/* Registers the call and writes the start of its request. The caller adds the fields and then calls
 * peer_call_send. If memory ran out for the frame, the next tick answers the call with
 * COVEY_OVERLOADED. */
void peer_call_begin(struct membership *membership, struct peer_call *call, micros deadline,
                     struct buffer *frame, size_t field_count);
void peer_call_send(struct membership *membership, struct peer_call *call, struct buffer *frame);

void calls_take_reply(struct membership *membership, struct deferred_work *work, link_id link,
                      const struct reply *reply);
void calls_expire(struct membership *membership, struct deferred_work *work);

/* The peer whose present link that is, or NULL. */
struct peer *peer_by_link(const struct membership *membership, link_id link);
/* Gives up the peer's link, and with it every call. The next message opens a new one. */
void peer_hang_up(struct membership *membership, struct deferred_work *work, struct peer *peer);

/* The sum of `held` over the peer's calls. */
size_t peer_held_bytes(const struct peer *peer);

/* A request stays in the link's queue when its call times out, so the queue has its own bounds. */

/* No more writes should be forwarded. Fetches do not count, so reads cannot crowd writes out. */
bool peer_backlog_is_full(const struct peer *peer);
/* The link should be given up. */
bool peer_backlog_overflows(const struct peer *peer);

static inline bool reply_is_ok(const struct reply *reply) {
    return reply && reply->status == COVEY_OK;
}

#endif
