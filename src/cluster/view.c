#include "cluster/view.h"

#include "cache/cache.h"

#include <stdlib.h>

enum { MOST_STEPS_TO_PREVIOUS = 64 };

struct views {
    struct view both[2]; /* the published one and a spare, so that publishing cannot fail */
    _Atomic(struct view *) published;
};

static void view_retain(struct view *view) {
    placement_retain(view->now.placement);
    placement_retain(view->leased.placement);
    placement_retain(view->former);
}

static void view_release(struct view *view) {
    placement_release(view->now.placement);
    placement_release(view->leased.placement);
    placement_release(view->former);
}

struct views *views_new(void) {
    struct views *views = calloc(1, sizeof *views);
    if (views) {
        views->both[0].keep_rule = KEEP_AS_LEASED;
        views->published = &views->both[0];
    }
    return views;
}

void views_destroy(struct views *views) {
    if (views)
        view_release(views->published);
    free(views);
}

const struct view *view_current(const struct cluster *cluster) {
    return cluster->views->published;
}

void view_publish(struct cluster *cluster, struct deferred_work *work, const struct view *view) {
    struct views *views = cluster->views;
    struct view *old = views->published;
    struct view *spare = &views->both[old == views->both];
    *spare = *view;
    view_retain(spare);
    views->published = spare;
    cache_reroute(work);
    view_release(old);
}

/* The first member within `steps` points of the key that may still hold it. */
static peer_id holder_near(const struct placement *placement, covey_bytes key, int steps) {
    if (!placement || !placement->anyone_holding)
        return NO_PEER;
    const struct ring *ring = &placement->ring;
    for (size_t point = ring_find(ring, key); steps-- > 0; point = ring_next(ring, point)) {
        const struct slot *slot = &placement->slots[ring->points[point].member];
        if (slot->holding)
            return slot->peer;
    }
    return NO_PEER;
}

/* After a change of the list, it is the owner on the old ring. Otherwise it is the nearest other
 * node: one ahead that is leaving, or the next one, which stood in. */
static peer_id previous_owner(const struct view *view, covey_bytes key) {
    peer_id former = holder_near(view->former, key, 1);
    return former != NO_PEER ? former
                             : holder_near(view->now.placement, key, MOST_STEPS_TO_PREVIOUS);
}

static bool may_keep(const struct view *view, covey_bytes key, bool is_own) {
    switch (view->keep_rule) {
    case KEEP_OWN:
        return is_own;
    case KEEP_AS_LEASED:
        return routing_peer(&view->leased, key) == NO_PEER;
    default:
        return true;
    }
}

struct route view_route(const struct view *view, covey_bytes key, bool from_peer) {
    peer_id owner = routing_peer(&view->now, key);
    if (view->keep_rule == KEEP_NONE)
        return (struct route){ROUTE_HERE, .keeps_nothing = true};
    if (view_is_starting(view)) /* any peer may turn out to be behind */
        return (struct route){ROUTE_HOLD, .foreign = from_peer && owner != NO_PEER};
    /* A hot copy from a stand-in would break an ownership lease that the owner still holds. */
    if (owner != NO_PEER && !from_peer)
        return (struct route){ROUTE_PEER, owner, .may_lease = view->keep_rule != KEEP_AS_LEASED};
    if (!may_keep(view, key, owner == NO_PEER))
        return (struct route){ROUTE_HOLD, .foreign = owner != NO_PEER};
    return (struct route){ROUTE_HERE, previous_owner(view, key), .foreign = owner != NO_PEER,
                          .is_parting = owner != NO_PEER && view->leaving};
}
