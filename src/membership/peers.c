#include "membership/peers.h"

#include "base/hash.h"

#include <stdlib.h>

struct peers {
    struct list all;
    struct keymap by_id;
    struct keymap by_name;
    peer_id last_id;
    uint64_t arrivals;
};

struct peers *peers_new(void) {
    struct peers *peers = calloc(1, sizeof *peers);
    if (peers)
        list_init(&peers->all);
    return peers;
}

static void free_peer(struct peer *peer) {
    free(peer->name);
    free(peer->endpoint);
    covey_names_destroy(peer->introduced);
    free(peer);
}

struct peer *peers_add(struct membership *membership, covey_bytes name, covey_bytes endpoint) {
    struct peers *peers = membership->peers;
    struct peer *peer = calloc(1, sizeof *peer);
    if (!peer)
        return NULL;
    peer->name = bytes_duplicate(name);
    peer->endpoint = bytes_duplicate(endpoint);
    if (!peer->name || !peer->endpoint) {
        free_peer(peer);
        return NULL;
    }
    peer->id = ++peers->last_id;
    peer->by_id.hash = peer->id;
    peer->by_name.hash = hash_bytes(name, membership->incarnation);
    peer->by_name.key = covey_text(peer->name);
    list_append(&peers->all, &peer->link);
    keymap_add(&peers->by_id, &peer->by_id);
    keymap_add(&peers->by_name, &peer->by_name);
    peers->arrivals++;
    return peer;
}

void peers_remove(struct membership *membership, struct peer *peer) {
    list_remove(&peer->link);
    keymap_remove(&membership->peers->by_id, &peer->by_id);
    keymap_remove(&membership->peers->by_name, &peer->by_name);
    free_peer(peer);
}

struct peer *peer_by_id(const struct membership *membership, peer_id id) {
    struct keyed *found = keymap_find(&membership->peers->by_id, id, (covey_bytes){0});
    return found ? OWNER_OF(found, struct peer, by_id) : NULL;
}

struct peer *peer_by_name(const struct membership *membership, covey_bytes name) {
    struct keyed *found =
        keymap_find(&membership->peers->by_name, hash_bytes(name, membership->incarnation), name);
    return found ? OWNER_OF(found, struct peer, by_name) : NULL;
}

size_t peer_count(const struct membership *membership) {
    return membership->peers->by_id.count;
}

struct peer *peer_after(const struct membership *membership, const struct peer *peer) {
    const struct list *all = &membership->peers->all;
    struct list *next = peer ? peer->link.next : all->next;
    return next == all ? NULL : OWNER_OF(next, struct peer, link);
}

bool peer_reserve_endpoint(struct peer *peer, const char *endpoint) {
    if (strlen(endpoint) <= strlen(peer->endpoint))
        return true;
    char *larger = realloc(peer->endpoint, strlen(endpoint) + 1);
    if (larger)
        peer->endpoint = larger;
    return larger != NULL;
}

void peer_set_endpoint(struct peer *peer, const char *endpoint) {
    memcpy(peer->endpoint, endpoint, strlen(endpoint) + 1);
}

uint64_t peer_arrivals(const struct membership *membership) {
    return membership->peers->arrivals;
}

void peers_count_arrival(struct membership *membership) {
    membership->peers->arrivals++;
}
