#include "membership/members.h"

#include <stdlib.h>

struct members {
    struct placement *current;
    struct placement *former;
};

struct members *members_new(void) {
    return calloc(1, sizeof(struct members));
}

void members_destroy(struct members *members) {
    if (!members)
        return;
    placement_release(members->current);
    placement_release(members->former);
    free(members);
}

struct placement *members_current(const struct membership *membership) {
    return membership->members->current;
}

struct placement *members_former(const struct membership *membership) {
    return membership->members->former;
}

void members_forget_former(struct membership *membership) {
    placement_release(membership->members->former);
    membership->members->former = NULL;
}

bool members_are(const struct membership *membership, const struct placement *placement) {
    const struct placement *current = membership->members->current;
    bool same =
        current && current->digest == placement->digest && current->count == placement->count;
    for (size_t i = 0; same && i < current->count; i++)
        same = strcmp(current->members[i].endpoint, placement->members[i].endpoint) == 0;
    return same;
}

void members_replace(struct membership *membership, struct placement *placement) {
    struct members *members = membership->members;
    struct placement *old = members->current;
    members->current = placement;
    if (old && old->digest == placement->digest) {
        placement_release(old);
    } else {
        placement_release(members->former);
        members->former = old;
        if (old)
            LOG_NOTE(membership->log, "the member list has changed: %zu nodes", placement->count);
    }
    FOR_EACH_PEER (peer, membership)
        peer->is_member = false;
    for (size_t i = 0; i < placement->count; i++) {
        struct peer *peer = peer_by_id(membership, placement->slots[i].peer);
        if (peer)
            peer->is_member = true;
    }
}

bool peer_agrees(const struct membership *membership, const struct peer *peer) {
    const struct placement *current = membership->members->current;
    return current && peer->status.digest == current->digest;
}

bool peer_is_unready(const struct peer *peer) {
    return peer->status.waiting || (peer->status.serial != 0 && peer->status.digest == 0);
}
