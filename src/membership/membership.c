#include "membership/membership.h"

#include "base/random.h"
#include "cache/cache.h"
#include "membership/calls.h"
#include "membership/health.h"
#include "membership/members.h"
#include "membership/senders.h"

#include <stdlib.h>

struct membership *membership_new(struct cache *cache, const struct transport *transport,
                                  const struct member *self, const struct log *log, uint64_t seed) {
    struct membership *made = malloc(sizeof *made);
    if (!made)
        return NULL;
    *made = (struct membership){.cache = cache,
                                .log = log,
                                .name = strdup(self->name),
                                .endpoint = strdup(self->endpoint ? self->endpoint : ""),
                                .incarnation = random_next(&seed) | 1,
                                .peers = peers_new(),
                                .members = members_new(),
                                .health = health_new(),
                                .calls = calls_new(transport),
                                .senders = senders_new()};
    if (made->name && made->endpoint && made->peers && made->members && made->health &&
        made->calls && made->senders)
        return made;
    membership_destroy(made);
    return NULL;
}

void membership_destroy(struct membership *membership) {
    if (!membership)
        return;
    senders_destroy(membership->senders);
    members_destroy(membership->members);
    free(membership->calls);
    free(membership->health);
    free(membership->peers);
    free(membership->name);
    free(membership->endpoint);
    free(membership);
}

static void free_peer(struct membership *membership, struct peer *peer) {
    free(peer->sender);
    free(peer->calls);
    free(peer->health);
    peers_remove(membership, peer);
}

struct peer *membership_add_peer(struct membership *membership, micros now, covey_bytes name,
                                 covey_bytes endpoint) {
    struct peer *peer = peers_add(membership, name, endpoint);
    if (!peer)
        return NULL;
    peer->health = peer_health_new(now);
    peer->calls = peer_calls_new(peer->id);
    peer->sender = known_sender_new();
    if (!peer->health || !peer->calls || !peer->sender) {
        free_peer(membership, peer);
        return NULL;
    }
    membership->changed = true;
    cache_wake_by(membership->cache, now);
    return peer;
}

void membership_remove_peer(struct membership *membership, struct peer *peer) {
    senders_forget(membership, peer);
    free_peer(membership, peer);
}
