#include "membership/senders.h"

#include "base/hash.h"

#include <pthread.h>
#include <stdlib.h>

struct known_sender {
    struct keyed by_name;
    peer_id peer; /* NO_PEER while it is not in the map. Written under both locks. */
    uint64_t incarnation;
    uint64_t epoch;
    uint64_t pairing;
};

struct senders {
    pthread_mutex_t lock; /* taken after the cluster's, and nothing is taken after it */
    struct keymap by_name;
};

struct senders *senders_new(void) {
    struct senders *senders = calloc(1, sizeof *senders);
    if (senders)
        pthread_mutex_init(&senders->lock, NULL);
    return senders;
}

void senders_destroy(struct senders *senders) {
    if (senders)
        pthread_mutex_destroy(&senders->lock);
    free(senders);
}

struct known_sender *known_sender_new(void) {
    return calloc(1, sizeof(struct known_sender));
}

void senders_add(struct membership *membership, struct peer *peer) {
    struct senders *senders = membership->senders;
    if (peer->sender->peer != NO_PEER)
        return;
    pthread_mutex_lock(&senders->lock);
    *peer->sender =
        (struct known_sender){.by_name = {.hash = peer->by_name.hash, .key = peer->by_name.key},
                              .peer = peer->id,
                              .incarnation = peer->status.incarnation,
                              .epoch = peer->status.epoch,
                              .pairing = peer->status.pairing};
    keymap_add(&senders->by_name, &peer->sender->by_name);
    pthread_mutex_unlock(&senders->lock);
}

void senders_forget(struct membership *membership, struct peer *peer) {
    struct senders *senders = membership->senders;
    if (peer->sender->peer == NO_PEER)
        return;
    pthread_mutex_lock(&senders->lock);
    keymap_remove(&senders->by_name, &peer->sender->by_name);
    peer->sender->peer = NO_PEER;
    pthread_mutex_unlock(&senders->lock);
}

static bool matches(const struct known_sender *known, const struct sender *sender) {
    return known->incarnation == sender->incarnation && known->epoch == sender->epoch &&
           known->pairing == sender->pairing;
}

peer_id senders_find(const struct membership *membership, const struct sender *sender) {
    struct senders *senders = membership->senders;
    if (!is_addressed_here(membership, sender))
        return NO_PEER;
    uint64_t hash = hash_bytes(sender->name, membership->incarnation);
    pthread_mutex_lock(&senders->lock);
    struct keyed *found = keymap_find(&senders->by_name, hash, sender->name);
    const struct known_sender *known = found ? OWNER_OF(found, struct known_sender, by_name) : NULL;
    peer_id peer = known && matches(known, sender) ? known->peer : NO_PEER;
    pthread_mutex_unlock(&senders->lock);
    return peer;
}

static covey_bytes shown(covey_bytes cluster) {
    return cluster.size ? cluster : covey_text("(none)");
}

covey_status sender_check_cluster(const struct membership *membership, const struct sender *sender,
                                  covey_error *error) {
    if (bytes_are(sender->cluster, membership->cluster_name))
        return COVEY_OK;
    covey_bytes theirs = shown(sender->cluster);
    return FAIL(error, COVEY_DENIED, "the cluster names differ: %.*s and %s",
                (int)LESSER(theirs.size, LIMIT_NAME), (const char *)theirs.data,
                (const char *)shown(covey_text(membership->cluster_name)).data);
}
