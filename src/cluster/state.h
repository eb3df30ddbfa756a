/* The inside of a cluster, for the files of src/cluster alone. Unless it says otherwise, each
 * function here needs the cluster's lock. */
#ifndef COVEY_CLUSTER_STATE_H
#define COVEY_CLUSTER_STATE_H

#include "base/keymap.h"
#include "base/names.h"
#include "base/timers.h"
#include "cluster/cluster.h"
#include "cluster/view.h"

#include <pthread.h>

enum peer_state {
    PEER_STARTING, /* not heard from yet, and taken to be up */
    PEER_UP,
    PEER_RETURNING, /* in contact again, but takes no keys until it has dropped what it missed */
    PEER_DOWN,
};

/* Another member, or a stranger: a node that pings this one and is not in its list. */
struct peer {
    struct list link;
    struct keyed by_id;
    struct keyed by_name;
    peer_id id;
    char *name;
    char *endpoint;
    bool is_member;

    enum peer_state state;
    bool gone; /* down, and nothing listens at its endpoint */
    link_id wire;
    struct list calls;
    size_t write_bytes; /* of the changes that wait for it as their owner */
    uint64_t bytes_sent;
    uint64_t bytes_gone; /* those of them that are known to have left this node */
    micros heard_at;     /* its last reply to a call that was still open */
    micros pinged_at;    /* its last ping */
    micros returned_at;  /* when it last ceased to be down */
    micros ping_sent;    /* our last one */
    micros ping_at;      /* our next one */
    micros complained_at;

    /* What it has said of itself: */
    uint64_t incarnation;      /* 0 until it has spoken */
    uint64_t past_incarnation; /* its messages are ignored, unless it answers a later ping */
    unsigned runs;             /* counts the changes of incarnation */
    uint64_t epoch;
    uint64_t pairing;
    uint64_t status_serial;
    uint64_t digest;
    bool leaving;
    bool holding;
    covey_names *replays_to; /* the nodes for which it keeps missed writes */
    bool replays_to_anyone;  /* that list could not be read, so any node may be on it */
    micros clock_ahead;      /* its clock is at least this far ahead of ours */

    uint64_t knows_epoch;    /* the latest of our epochs that it has confirmed */
    micros held_lease_until; /* see phase.c */
    micros granted_lease_until;
    bool disagreement_logged;

    /* The writes that it has missed: */
    struct list missed_writes;
    bool missed_everything;
    bool missed_as_announced;
    unsigned replays; /* under way */
    micros replay_at;
};

enum ownership_state {
    OWNERSHIP_REVOKING,
    OWNERSHIP_OPEN,
    OWNERSHIP_HANDING_OFF,
    OWNERSHIP_PURGING,
    OWNERSHIP_STEADY
};

/* A pass over the groups, to hand entries over or to purge them. */
struct sweep {
    struct group *group; /* the one under way, or NULL */
    uint64_t pass;       /* tells the batches of this pass from those of an abandoned one */
    uint64_t half;       /* of its entries */
    uint64_t seen;
    uint64_t handed;
    unsigned batches; /* awaiting a reply */
    bool refused;
    micros step_at;
    micros deadline; /* 0 until the first pass after a change begins */
};

struct cluster {
    pthread_mutex_t lock;
    struct cache *cache;
    struct transport transport;
    struct log log; /* into `lines`, which cluster_unlock passes on to `host_log` */
    struct buffer lines;
    const struct log *host_log;
    struct cluster_settings settings;
    char *name;
    char *endpoint;
    uint64_t incarnation;
    uint64_t epoch;
    uint64_t status_serial;
    bool started, leaving, left, stopped;
    micros ticked_at;

    struct list peers;
    struct keymap peers_by_id;
    struct keymap peers_by_name;
    peer_id last_peer;
    uint64_t arrivals; /* counts new peers and new runs of known ones */
    bool news;         /* something has happened that cluster_settle should look at */
    bool view_is_old;  /* even if the same members are live */

    struct keymap calls;
    struct timers call_deadlines;
    uint64_t last_call;

    struct placement *placement;
    struct placement *former;
    struct view views[2]; /* the published one and a spare, so that publishing cannot fail */
    _Atomic(struct view *) view;
    enum ownership_state ownership;
    uint64_t opening_epoch;
    micros foreign_at;
    bool foreign_since_pass;
    struct sweep sweep;
    micros gave_at; /* when an entry last went to a new owner */

    struct list held_parts; /* of writes with ROUTE_HOLD */
    struct timers write_deadlines;
    size_t write_bytes;
    size_t missed_bytes;
};

#define PEER_AT(at) OWNER_OF(at, struct peer, link)

static inline bool is_reachable(const struct peer *peer) {
    return peer->state != PEER_DOWN;
}

/* cluster.c */

void cluster_lock(struct cluster *cluster);
/* Acts on the news, if there is any. */
void cluster_settle(struct cluster *cluster, struct deferred_work *work);
/* Settles first. */
void cluster_unlock(struct cluster *cluster, struct deferred_work *work);

/* A request being served. The handler owns `path`, and is called without the lock. */
struct incoming_call {
    struct cluster *cluster;
    struct deferred_work *work;
    const struct peer_request *request;
    struct reply_path *path;
};

/* These send the one reply and release the path. */
void incoming_reply(const struct incoming_call *incoming, struct buffer *frame);
void incoming_reply_flags(const struct incoming_call *incoming, const char *name, bool value,
                          const char *other, bool other_value); /* `other` may be NULL */
void incoming_refuse(const struct incoming_call *incoming, covey_status status,
                     const char *message);
/* The group that the request names, or NULL. */
struct group *incoming_group(const struct incoming_call *incoming);
/* The request's keys, in an array to free(). If it returns false, it has refused the request. */
bool incoming_keys(const struct incoming_call *incoming, covey_bytes **keys, size_t *count);

/* roster.c: the peers */

struct peer *peer_by_id(const struct cluster *cluster, peer_id id);
struct peer *peer_by_name(const struct cluster *cluster, covey_bytes name);
/* The peer whose present link that is, or NULL. */
struct peer *peer_by_link(const struct cluster *cluster, link_id link);
/* NULL when out of memory. */
struct peer *peer_add(struct cluster *cluster, micros now, covey_bytes name, covey_bytes endpoint);
/* It must have no calls. */
void peer_forget(struct cluster *cluster, struct peer *peer);
/* Gives up the peer's link, and with it every call. The next message opens a new one. */
void peer_hang_up(struct cluster *cluster, struct deferred_work *work, struct peer *peer);

/* call.c: requests to peers */

enum call_outcome { CALL_ANSWERED, CALL_LOST, CALL_TIMED_OUT };

struct peer_call {
    struct keyed keyed;
    struct list link;
    struct timer deadline;
    struct cluster *cluster;
    struct peer *peer;
    uint64_t sent_through; /* the peer's bytes_sent, with this request */
    bool unsent;
    /* Runs once, under the lock, and may free the call. `reply` comes with CALL_ANSWERED only. */
    void (*end)(struct peer_call *call, struct deferred_work *work, enum call_outcome how,
                const struct reply *reply);
    /* Optional: sees each reply first, and returns true if more are to come. */
    bool (*partial)(struct peer_call *call, struct deferred_work *work, const struct reply *reply);
};

struct sender sender_to(const struct cluster *cluster, const struct peer *peer);
/* Registers the call, whose callbacks are set, and writes the start of its request. The caller adds
 * the fields and then calls peer_call_send. If memory ran out for the frame, the next tick answers
 * the call with COVEY_OVERLOADED. */
void peer_call_begin(struct cluster *cluster, struct peer_call *call, struct peer *peer,
                     micros deadline, struct buffer *frame, enum peer_op op, size_t field_count);
void peer_call_send(struct peer_call *call, struct buffer *frame);
void peer_call_end(struct peer_call *call, struct deferred_work *work, enum call_outcome how,
                   const struct reply *reply);
void calls_expire(struct cluster *cluster, struct deferred_work *work);

/* A request stays in the link's queue when its call times out, so the queue needs its own bounds.
 * At the first, writes are not forwarded; at the second, the link is given up. */
#define BACKLOG_FULL (64 * MIB)
#define BACKLOG_HOPELESS (256 * MIB)

/* The most that can be in that queue. It is sent in order, so a reply vouches for all before it. */
static inline uint64_t peer_backlog(const struct peer *peer) {
    return peer->bytes_sent - peer->bytes_gone;
}

static inline bool reply_is_ok(const struct reply *reply) {
    return reply && reply->status == COVEY_OK;
}

/* health.c: who is up */

void peer_set_down(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                   const char *why);
/* The peer has answered a ping. */
void peer_set_heard(struct cluster *cluster, struct deferred_work *work, struct peer *peer);
/* Takes in what a message says of its sender. False if a later message has been seen, or if this
 * one was meant for another node. */
bool peer_observe(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                  const struct sender *sender);
/* The sender, if it is known and the message is its latest word; else NULL. */
struct peer *incoming_sender(const struct incoming_call *incoming);
/* True if a peer in contact says that it owes that node a write. */
bool others_will_replay(const struct cluster *cluster, const char *name);
void health_settle(struct cluster *cluster, struct deferred_work *work);
void health_tick(struct cluster *cluster, struct deferred_work *work);

/* ping.c */

void ping_send(struct cluster *cluster, struct deferred_work *work, struct peer *peer);
void ping_soon(struct cluster *cluster, const struct deferred_work *work, struct peer *peer);
void ping_all_soon(struct cluster *cluster, const struct deferred_work *work);
void serve_ping(const struct incoming_call *incoming);

static inline bool peer_agrees(const struct cluster *cluster, const struct peer *peer) {
    return cluster->placement && peer->digest == cluster->placement->digest;
}

/* phase.c: promises, and what this node may keep */

/* Publishes a new view if the live members have changed. */
void ownership_refresh(struct cluster *cluster, struct deferred_work *work);
void ownership_settle(struct cluster *cluster, struct deferred_work *work);
void ownership_tick(struct cluster *cluster, struct deferred_work *work);
void ownership_saw_foreign_key(struct cluster *cluster, struct deferred_work *work);
/* Makes a promise to the peer if it can, and returns how long it lasts, or 0. */
micros ownership_grant_lease(struct cluster *cluster, struct peer *peer, micros now);
bool ownership_can_grant(const struct cluster *cluster, const struct peer *peer);
/* True if every peer in contact has a promise running. */
bool ownership_has_all_leases(const struct cluster *cluster, micros now);
bool ownership_is_settled(const struct cluster *cluster);

/* handoff.c */

enum pass_state { PASS_RUNNING, PASS_DONE, PASS_REFUSED };

void handoff_begin(struct cluster *cluster);
enum pass_state handoff_step(struct cluster *cluster, struct deferred_work *work);
void purge_begin(struct cluster *cluster, struct deferred_work *work);
enum pass_state purge_step(struct cluster *cluster);
void sweep_abandon(struct cluster *cluster);
void serve_handoff(const struct incoming_call *incoming);

/* ask.c and respond.c: fetches and peeks, going out and coming in */

/* Takes the lock itself. */
void peer_reads_send(void *context, struct deferred_work *work, struct list *peer_reads);
void serve_fetch(const struct incoming_call *incoming);
void serve_peek(const struct incoming_call *incoming);

/* write.c and spread.c */

void writes_resume(struct cluster *cluster, struct deferred_work *work);
void writes_expire(struct cluster *cluster, struct deferred_work *work, micros due);
void serve_write(const struct incoming_call *incoming);
void serve_drop(const struct incoming_call *incoming);
void serve_recall(const struct incoming_call *incoming);

/* debt.c: writes that a peer has missed */

/* With no keys, the whole group is owed. `since` is when the write began. */
void missed_writes_add(struct cluster *cluster, struct peer *peer, struct group *group,
                       const covey_bytes *keys, size_t key_count, micros since);
void replay_missed_writes(struct cluster *cluster, struct deferred_work *work, struct peer *peer);
void missed_writes_forget(struct cluster *cluster, struct peer *peer);
/* The peer has died with the writes that it kept for others. */
void missed_writes_inherit(struct cluster *cluster, struct deferred_work *work, struct peer *dead);
/* Drops every entry of this node's, when it cannot know which it should. */
void flush_everything(struct deferred_work *work);

static inline bool peer_will_replay(const struct peer *peer, const char *name) {
    return peer->replays_to_anyone || names_contain(peer->replays_to, covey_text(name));
}

static inline bool has_missed_writes(const struct peer *peer) {
    return peer->missed_everything || peer->replays > 0 || !list_is_empty(&peer->missed_writes);
}

#endif
