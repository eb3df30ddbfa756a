/* The other nodes that this one knows of: the members of its list, and any unlisted node that has
 * pinged it or that a peer has named. */
#ifndef COVEY_MEMBERSHIP_PEERS_H
#define COVEY_MEMBERSHIP_PEERS_H

#include "base/keymap.h"
#include "cache/peers.h"
#include "membership/context.h"

/* Why one node keeps in contact with another. */
enum tie { TIE_NONE, TIE_NAMED, TIE_LISTED };

/* What a peer has said of itself. Only status.c writes it. */
struct peer_status {
    uint64_t incarnation;      /* 0 until it has spoken */
    uint64_t past_incarnation; /* its messages are ignored, unless it answers a later ping */
    unsigned runs;             /* counts the changes of incarnation */
    uint64_t epoch;
    uint64_t pairing;
    uint64_t serial;
    uint64_t ended;  /* its writes up to this serial have reached or listed every node */
    uint64_t digest; /* of its member list */
    enum tie tie;    /* its own, to this node */
    bool leaving;
    bool waiting;         /* its start is taking long */
    bool holding;         /* it may have entries that are now this node's */
    uint64_t revision;    /* see PEER_REVISION */
    uint64_t knows_epoch; /* the latest of our epochs that it has confirmed; 0 before any reply */
    micros confirmed_at;  /* when the last ping that it answered was sent */
    micros clock_ahead;   /* its clock was at least this far ahead of ours then */
    bool disagreement_logged;
};

struct peer {
    /* peers.c */
    struct list link;
    struct keyed by_id;
    struct keyed by_name;
    peer_id id;
    char *name;
    char *endpoint;

    bool is_member;          /* members.c */
    covey_names *introduced; /* cluster/introductions.c: the nodes that its last reply named */
    struct peer_status status;

    /* Each is private to one file. */
    struct peer_health *health;        /* health.c */
    struct peer_calls *calls;          /* calls.c */
    struct known_sender *sender;       /* senders.c */
    struct peer_missed_writes *missed; /* cluster/missed_writes.c */
    struct peer_behind *behind;        /* cluster/behind.c */
    struct peer_groups *groups;        /* cluster/peer_groups.c */
    struct peer_isolation *isolation;  /* cluster/isolation.c */
    struct peer_fence *fence;          /* cluster/fence.c */
    struct peer_leases *leases;        /* cluster/ownership_lease.c */
};

/* To free(). NULL when out of memory. */
struct peers *peers_new(void);

/* These two are for membership.c, which sees to the peer's private parts. */
struct peer *peers_add(struct membership *membership, covey_bytes name, covey_bytes endpoint);
void peers_remove(struct membership *membership, struct peer *peer);

struct peer *peer_by_id(const struct membership *membership, peer_id id);
struct peer *peer_by_name(const struct membership *membership, covey_bytes name);
size_t peer_count(const struct membership *membership);

/* In the order in which they were added: the first for NULL, and NULL after the last. */
struct peer *peer_after(const struct membership *membership, const struct peer *peer);

/* The body must not remove the peer. */
#define FOR_EACH_PEER(peer, membership)                                                            \
    for (struct peer *peer = NULL; ((peer) = peer_after(membership, peer));)

/* An endpoint changes in two steps, so that the second cannot fail. */
bool peer_reserve_endpoint(struct peer *peer, const char *endpoint);
void peer_set_endpoint(struct peer *peer, const char *endpoint);

/* Counts new peers, and new runs and returns of known ones. */
uint64_t peer_arrivals(const struct membership *membership);
void peers_count_arrival(struct membership *membership);

#endif
