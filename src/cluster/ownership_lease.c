#include "cluster/ownership_lease.h"

#include "membership/health.h"

#include <stdlib.h>

struct peer_leases {
    micros held_until;
    micros granted_until;
};

struct peer_leases *peer_leases_new(void) {
    return calloc(1, sizeof(struct peer_leases));
}

void ownership_lease_accept(struct peer *from, micros until) {
    from->leases->held_until = GREATER(from->leases->held_until, until);
}

void ownership_lease_drop(struct peer *from) {
    from->leases->held_until = 0;
}

void ownership_leases_drop(const struct cluster *cluster) {
    FOR_EACH_PEER (peer, cluster->membership)
        ownership_lease_drop(peer);
}

micros ownership_lease_ends(const struct peer *from) {
    return from->leases->held_until;
}

bool ownership_lease_was_given(const struct peer *from) {
    return from->leases->held_until != 0;
}

bool ownership_leases_cover(const struct cluster *cluster, micros now) {
    FOR_EACH_PEER (peer, cluster->membership) {
        enum peer_state state = peer_state(peer);
        if (state != PEER_DOWN && (state != PEER_UP || now >= peer->leases->held_until))
            return false;
    }
    return true;
}

void ownership_lease_grant(struct peer *to, micros until) {
    to->leases->granted_until = GREATER(to->leases->granted_until, until);
}

void ownership_lease_assume_granted(const struct cluster *cluster, struct peer *to, micros now) {
    ownership_lease_grant(to, now + cluster->membership->settings.down_after);
}

void ownership_lease_release(struct peer *to) {
    to->leases->granted_until = 0;
}

bool ownership_lease_is_granted(const struct peer *to, micros now) {
    return now < to->leases->granted_until;
}

micros ownership_leases_revoke(struct cluster *cluster, uint64_t revoked_epoch) {
    micros end = 0;
    FOR_EACH_PEER (peer, cluster->membership) {
        if (peer->status.knows_epoch >= revoked_epoch)
            ownership_lease_release(peer);
        end = GREATER(end, peer->leases->granted_until);
    }
    return end;
}
