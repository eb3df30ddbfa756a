/* The list of peers, and changing the members. */
#include "cluster/state.h"

#include "base/hash.h"

#include <stdlib.h>

static const covey_bytes no_key = {0};

struct peer *peer_by_id(const struct cluster *cluster, peer_id id) {
    struct keyed *found = keymap_find(&cluster->peers_by_id, id, no_key);
    return found ? OWNER_OF(found, struct peer, by_id) : NULL;
}

struct peer *peer_by_name(const struct cluster *cluster, covey_bytes name) {
    struct keyed *found =
        keymap_find(&cluster->peers_by_name, hash_bytes(name, cluster->incarnation), name);
    return found ? OWNER_OF(found, struct peer, by_name) : NULL;
}

/* A link's number is its peer's id and, below that, a count of the peer's links. */
struct peer *peer_by_link(const struct cluster *cluster, link_id link) {
    struct peer *peer = peer_by_id(cluster, (peer_id)(link >> 32));
    return peer && peer->wire == link ? peer : NULL;
}

struct peer *peer_add(struct cluster *cluster, micros now, covey_bytes name, covey_bytes endpoint) {
    struct peer *peer = calloc(1, sizeof *peer);
    if (!peer)
        return NULL;
    peer->name = bytes_duplicate(name);
    peer->endpoint = bytes_duplicate(endpoint);
    if (!peer->name || !peer->endpoint) {
        free(peer->name);
        free(peer->endpoint);
        free(peer);
        return NULL;
    }
    peer->id = ++cluster->last_peer;
    peer->wire = (link_id)peer->id << 32;
    peer->heard_at = peer->ping_at = now;
    peer->pinged_at = peer->complained_at = -NEVER;
    peer->by_id.hash = peer->id;
    peer->by_name.hash = hash_bytes(name, cluster->incarnation);
    peer->by_name.key = covey_text(peer->name);
    list_init(&peer->calls);
    list_init(&peer->missed_writes);
    list_append(&cluster->peers, &peer->link);
    keymap_add(&cluster->peers_by_id, &peer->by_id);
    keymap_add(&cluster->peers_by_name, &peer->by_name);
    cluster->arrivals++;
    cluster->news = true;
    cache_wake_by(cluster->cache, now);
    return peer;
}

void peer_forget(struct cluster *cluster, struct peer *peer) {
    missed_writes_forget(cluster, peer);
    list_remove(&peer->link);
    keymap_remove(&cluster->peers_by_id, &peer->by_id);
    keymap_remove(&cluster->peers_by_name, &peer->by_name);
    covey_names_destroy(peer->replays_to);
    free(peer->name);
    free(peer->endpoint);
    free(peer);
}

void peer_hang_up(struct cluster *cluster, struct deferred_work *work, struct peer *peer) {
    cluster->transport.close(cluster->transport.context, peer->wire++);
    peer->bytes_gone = peer->bytes_sent;
    struct list lost;
    list_init(&lost);
    list_move(&lost, &peer->calls);
    while (!list_is_empty(&lost))
        peer_call_end(OWNER_OF(lost.next, struct peer_call, link), work, CALL_LOST, NULL);
}

/* So that move_peer, which comes after the list has been accepted, cannot fail. */
static bool make_room_for(struct peer *peer, const char *endpoint) {
    if (strlen(endpoint) <= strlen(peer->endpoint))
        return true;
    char *larger = realloc(peer->endpoint, strlen(endpoint) + 1);
    if (larger)
        peer->endpoint = larger;
    return larger != NULL;
}

/* Gives each seat its peer. When memory runs out, the peers made so far are forgotten again. */
static bool seat_peers(struct cluster *cluster, micros now, struct placement *placement) {
    peer_id last_known = cluster->last_peer;
    for (size_t i = 0; i < placement->count; i++) {
        const struct member *member = &placement->members[i];
        if (strcmp(member->name, cluster->name) == 0)
            continue;
        struct peer *peer = peer_by_name(cluster, covey_text(member->name));
        if (!peer)
            peer = peer_add(cluster, now, covey_text(member->name), covey_text(member->endpoint));
        if (!peer || !make_room_for(peer, member->endpoint)) {
            LIST_EACH (at, &cluster->peers) {
                if (PEER_AT(at)->id > last_known)
                    peer_forget(cluster, PEER_AT(at));
            }
            return false;
        }
        placement->slots[i].peer = peer->id;
    }
    return true;
}

static void move_peer(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                      const char *endpoint) {
    memcpy(peer->endpoint, endpoint, strlen(endpoint) + 1);
    peer_set_down(cluster, work, peer, "its endpoint has changed");
}

static void adopt(struct cluster *cluster, struct deferred_work *work,
                  struct placement *placement) {
    struct placement *old = cluster->placement;
    bool same_ring = old && old->digest == placement->digest;
    cluster->placement = placement;
    if (same_ring) {
        placement_release(old);
    } else {
        placement_release(cluster->former);
        cluster->former = old;
        if (old)
            LOG_NOTE(&cluster->log, "the member list has changed: %zu nodes", placement->count);
    }
    LIST_EACH (at, &cluster->peers) {
        struct peer *peer = PEER_AT(at);
        peer->is_member = false;
        peer->held_lease_until = 0;
        /* A peer that has not heard of this run yet may rely on what an earlier one promised. */
        if (!old)
            peer->granted_lease_until = work->now + cluster->settings.down_after;
    }
    for (size_t i = 0; i < placement->count; i++) {
        struct peer *peer = peer_by_id(cluster, placement->slots[i].peer);
        if (peer)
            peer->is_member = true;
    }
    cluster->view_is_old = cluster->news = true;
    ownership_refresh(cluster, work);
    for (size_t i = 0; i < placement->count; i++) {
        struct peer *peer = peer_by_id(cluster, placement->slots[i].peer);
        if (peer && strcmp(peer->endpoint, placement->members[i].endpoint) != 0)
            move_peer(cluster, work, peer, placement->members[i].endpoint);
    }
}

static bool is_same_list(const struct placement *a, const struct placement *b) {
    bool same = a && a->digest == b->digest && a->count == b->count;
    for (size_t i = 0; same && i < a->count; i++)
        same = strcmp(a->members[i].endpoint, b->members[i].endpoint) == 0;
    return same;
}

covey_status cluster_set_members(struct cluster *cluster, struct deferred_work *work,
                                 const struct member *members, size_t count, unsigned ring_points,
                                 covey_error *error) {
    struct placement *placement;
    covey_status status = placement_new(members, count, ring_points, &placement, error);
    if (status != COVEY_OK)
        return status;
    cluster_lock(cluster);
    if (cluster->stopped || is_same_list(cluster->placement, placement)) {
        placement_release(placement);
    } else if (seat_peers(cluster, work->now, placement)) {
        adopt(cluster, work, placement);
    } else {
        placement_release(placement);
        status = FAIL_MEMORY(error);
    }
    cluster_unlock(cluster, work);
    return status;
}
