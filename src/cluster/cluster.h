/* One node's part in the cluster: who the peers are, where a key goes, and bringing a write to
 * every node that may hold the key. Like the cache, it has no sockets, threads or clock.
 *
 * Every call is thread-safe unless it says not. One mutex covers the cluster; it is taken before
 * any stripe's lock, and never on a hit. docs/architecture.md tells how the parts fit. */
#ifndef COVEY_CLUSTER_CLUSTER_H
#define COVEY_CLUSTER_CLUSTER_H

#include "cache/cache.h"
#include "cluster/write.h"
#include "membership/link.h"
#include "membership/ring.h"
#include "membership/settings.h"
#include "wire/encoder.h"
#include "wire/peer.h"
#include "wire/reply_path.h"

struct cluster;

/* The node begins with no members, and holds every read that is not a hit until it has been given
 * some. `endpoint` may be NULL for a node that stands alone. NULL when out of memory. */
struct cluster *cluster_new(struct cache *cache, const struct transport *transport,
                            const struct member *self, const struct log *log, uint64_t seed);

/* Once, when the first groups are open and before any request. The node's last run, which must have
 * ended, is taken to have granted clients the leases that these groups allow. */
void cluster_start(struct cluster *cluster, micros now);
/* Ends every call and write under way, and starts no more. Call cache_stop first. */
void cluster_stop(struct cluster *cluster, struct deferred_work *work);
void cluster_destroy(struct cluster *cluster);

/* Once before cluster_set_members, and again at will. */
void cluster_configure(struct cluster *cluster, struct deferred_work *work,
                       const struct cluster_settings *settings);

/* The list is copied. It need not include this node, which then owns no keys. When it is refused,
 * nothing has changed. For one thread at a time.
 *
 * An empty list says that none could be found. If the node has never had one, then until it does it
 * is not started, answers gets from the source without keeping them, and fails writes. */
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
void cluster_link_event(struct cluster *cluster, struct deferred_work *work, link_id link,
                        enum link_event event);
void cluster_link_reply(struct cluster *cluster, struct deferred_work *work, link_id link,
                        const struct reply *reply);

/* Answers a peer, now or later, and then releases the path. */
void cluster_serve(struct cluster *cluster, struct deferred_work *work,
                   const struct peer_request *request, struct reply_path *path);

/* Brings a write to its owners and to every other node that may hold its keys. True if the write
 * is over, and its `done` waits in `work`. */
bool cluster_write(struct cluster *cluster, struct deferred_work *work, struct write *write);

/* Writes the result of the protocol's `cluster`. */
void cluster_encode_report(struct cluster *cluster, struct encoder *encoder);

struct cluster_health {
    size_t members;
    size_t peers_down;
    size_t peers_disagreeing; /* they have another member list */
    size_t groups_differing;  /* this node's groups that a peer lacks */
    bool started;             /* every peer has been heard from or given up on */
    bool settled;             /* the lists agree and no hand-off is open */
    bool leaving;
};
struct cluster_health cluster_health(struct cluster *cluster);

#endif
