/* Where keys go, as this node sees it. Private to src/cluster.
 *
 * The published view is read under any stripe's lock, or the cluster's. It is not changed or
 * released until cache_reroute has been through every stripe. */
#ifndef COVEY_CLUSTER_VIEW_H
#define COVEY_CLUSTER_VIEW_H

#include "cluster/components.h"
#include "membership/placement.h"

/* Which keys this node may keep; ownership.h says why. */
enum keep_rule {
    KEEP_OWN,
    KEEP_AS_LEASED, /* those that were its own when it last granted ownership leases */
    KEEP_ANY,
    KEEP_NONE, /* discovery has given no list yet, so writes cannot be counted on to come here */
};

struct view {
    struct routing now;
    enum keep_rule keep_rule;
    bool leaving;
    struct routing leased;    /* with KEEP_AS_LEASED */
    struct placement *former; /* the list before the last change, until the cluster settles */
};

/* The first view holds every key. NULL when out of memory. */
struct views *views_new(void);
void views_destroy(struct views *views); /* takes NULL */

const struct view *view_current(const struct cluster *cluster);
/* Publishes a copy of the view, and has the cache route its waiting reads again. It cannot fail. */
void view_publish(struct cluster *cluster, struct deferred_work *work, const struct view *view);

/* The node has yet to hear from its peers, so it holds every read and write. */
static inline bool view_is_starting(const struct view *view) {
    return view->keep_rule == KEEP_AS_LEASED && !view->leased.placement;
}

static inline bool view_takes_handoffs(const struct view *view) {
    return view->keep_rule == KEEP_OWN || view->keep_rule == KEEP_ANY;
}

struct route view_route(const struct view *view, covey_bytes key, bool from_peer);

#endif
