/* Leases for clients' near caches, as "Near caches" in docs/protocol.md describes them. A client
 * has one lease from this node, for its copies in all groups. A copy is only ever made of what the
 * node holds at that moment, so whatever drops the key here can recall it (client_recall.h).
 *
 * Every call is thread-safe, and is made with no stripe's lock held. */
#ifndef COVEY_CACHE_CLIENT_LEASE_H
#define COVEY_CACHE_CLIENT_LEASE_H

#include "cache/answer.h"
#include "cache/work.h"
#include "wire/reply_path.h"

struct cache_context;
struct client_leases;
struct group;

/* How long a node must count a time that a client counts as `time`. Either clock may be 1% off. */
static inline micros with_clock_margin(micros time) {
    return time + time / 32;
}

struct lease_request {
    uint64_t id;
    uint64_t number; /* 0 for a new lease */
    uint64_t serial;
    struct reply_path *path;
};

/* Takes the path, and replies on it, so that the reply and the recalls stay in order. */
void client_lease_renew(struct deferred_work *work, struct client_leases *leases,
                        const struct lease_request *request);
void client_lease_end(struct deferred_work *work, struct client_leases *leases, uint64_t number);

/* Stands for the lease in client_lease_grant. 0 if it can have no copies from this group. */
uint64_t client_lease_holder(struct group *group, uint64_t number);
/* How long the holder may keep the answer that it is being given, or 0. */
micros client_lease_grant(struct deferred_work *work, struct group *group, covey_bytes key,
                          const struct answer *answer, uint64_t holder);

/* The rest of the node steers and watches with these. */

/* What leases this node may have granted, or may grant. */
struct lease_terms {
    micros length;    /* the longest; 0 if there are none */
    uint64_t groups;  /* a digest of the groups that they cover; 0 if that may be any */
    uint64_t version; /* rises when a group's near_lease changes */
    size_t count;
    size_t ending; /* of those, how many will not be renewed */
    uint64_t lapses;
};

struct lease_terms client_leases_terms(struct client_leases *leases);
/* Leases may last up to `longest`, until the terms' version changes. With 0, all are ended. At
 * first none may be granted. */
void client_leases_allow(struct client_leases *leases, micros longest, uint64_t version);
/* Recalls everything. It is done when none is `ending`, and then the cache's alarm goes off. */
void client_leases_end_all(struct client_leases *leases);
/* These two take no lock. The version rises before a group shows its new near_lease. */
uint64_t client_leases_version(const struct client_leases *leases);
micros group_near_lease(const struct group *group);

/* These are for cache.c and group.c. The first two give NULL when out of memory. */
struct client_leases *client_leases_new(struct cache_context *context, uint64_t seed);
struct near_group *near_group_new(struct group *group); /* to free() */
void client_leases_set_group(struct deferred_work *work, struct group *group, micros near_lease);
void client_leases_tick(struct deferred_work *work, struct client_leases *leases);
/* Ends every wait, and lets go of every path. */
void client_leases_stop(struct deferred_work *work, struct client_leases *leases);
void client_leases_destroy(struct client_leases *leases); /* takes NULL */

#endif
