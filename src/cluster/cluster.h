/* One node's part in the cluster: who the peers are, where a key goes, and bringing a write to
 * every node that may hold the key. Like the cache, it has no sockets, threads or clock.
 *
 * Every call is thread-safe unless it says not. One mutex covers the cluster; it is taken before
 * any stripe's lock, and never on a hit. docs/architecture.md tells how the parts fit. */
#ifndef COVEY_CLUSTER_CLUSTER_H
#define COVEY_CLUSTER_CLUSTER_H

#include "cache/budget.h"
#include "cache/cache.h"
#include "cache/migration.h"
#include "cache/read.h"
#include "membership/ring.h"
#include "wire/peer.h"

struct cluster;

/* One attempt at a connection to a peer. The number is never used again. */
typedef uint64_t link_id;

/* Both run under the cluster's lock, so they must only queue their work. */
struct transport {
    /* Takes the frame. The first one sent on a link opens it. */
    void (*send)(void *context, link_id link, const char *endpoint, struct buffer *frame);
    /* Discards what has not been sent. */
    void (*close)(void *context, link_id link);
    void *context;
};

struct cluster_settings {
    micros down_after;
    uint64_t handoff_rate; /* bytes a second */
    micros handoff_time;
};

/* The node begins with no members, and holds every read that is not a hit until it has been given
 * some. `endpoint` may be NULL for a node that stands alone. NULL when out of memory. */
struct cluster *cluster_new(struct cache *cache, const struct transport *transport,
                            const struct member *self, const struct log *log, uint64_t seed);

/* Ends every call and write under way, and starts no more. Call cache_stop first. */
void cluster_stop(struct cluster *cluster, struct deferred_work *work);
void cluster_destroy(struct cluster *cluster);

/* Once before cluster_set_members, and again at will. */
void cluster_configure(struct cluster *cluster, const struct cluster_settings *settings);

/* The list is copied. It need not include this node, which then owns no keys. When it is refused,
 * nothing has changed. For one thread at a time. */
covey_status cluster_set_members(struct cluster *cluster, struct deferred_work *work,
                                 const struct member *members, size_t count, unsigned ring_points,
                                 covey_error *error);

/* Pings, deadlines and a bounded piece of any hand-off. Call it after each cache_tick, from the
 * same thread. */
void cluster_tick(struct cluster *cluster, struct deferred_work *work);

/* Tells the peers and hands this node's entries over. It ends within `handoff_time`. */
void cluster_leave(struct cluster *cluster, struct deferred_work *work);
bool cluster_has_left(struct cluster *cluster);

/* What has come in on a link. */
enum link_event {
    LINK_CLOSED,
    LINK_REFUSED, /* nothing listens there, so the peer's process has ended */
    LINK_DENIED,
};
void cluster_link_event(struct cluster *cluster, struct deferred_work *work, link_id link,
                        enum link_event event);
void cluster_link_reply(struct cluster *cluster, struct deferred_work *work, link_id link,
                        const struct reply *reply);

/* The way back to a peer that has sent a request. Its calls may come from any thread. */
struct reply_path {
    bool (*has_room)(struct reply_path *path); /* false while the peer leaves too much unread */
    void (*send)(struct reply_path *path, struct buffer *frame); /* takes the frame */
    void (*release)(struct reply_path *path);
};

/* Answers a peer, now or later, and then releases the path. */
void cluster_serve(struct cluster *cluster, struct deferred_work *work,
                   const struct peer_request *request, struct reply_path *path);

enum write_kind { WRITE_SET, WRITE_DELETE, WRITE_FLUSH };

struct write {
    struct task done; /* the caller sets `run`, which is called exactly once, by the deadline */
    struct group *group;
    enum write_kind kind;
    const covey_bytes *keys; /* these and the value are needed during cluster_write only */
    size_t key_count;
    covey_bytes value;
    micros ttl; /* or TTL_OF_GROUP */
    micros deadline;
    bool skips_owner; /* every node is making this same delete or flush, so it goes to no owner */

    struct answer outcome;  /* for `done`, which owns it: a status, and a message if it failed */
    covey_names *unreached; /* likewise */
};

void cluster_write(struct cluster *cluster, struct deferred_work *work, struct write *write);

/* Writes the result of the protocol's `cluster`. */
void cluster_put_report(struct cluster *cluster, struct buffer *buffer);

struct cluster_health {
    size_t members;
    size_t peers_down;
    size_t peers_disagreeing; /* they have another member list */
    bool started;             /* every peer has been heard from or given up on */
    bool settled;             /* the lists agree and no hand-off is open */
    bool leaving;
};
struct cluster_health cluster_health(struct cluster *cluster);

#endif
