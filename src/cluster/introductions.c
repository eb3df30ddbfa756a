#include "cluster/introductions.h"

#include "base/names.h"
#include "cluster/ownership_lease.h"
#include "cluster/peer_events.h"
#include "membership/health.h"
#include "membership/members.h"
#include "wire/endpoint.h"

/* Only peers that a list ties to this node are introduced to each other. Otherwise introductions
 * would keep each other alive. */
static bool is_tied_by_list(const struct peer *peer) {
    return peer->is_member || peer->status.tie == TIE_LISTED;
}

static bool is_worth_naming(const struct membership *membership, const struct peer *peer,
                            const struct peer *to, micros now) {
    return peer != to && !(peer->is_member && peer_agrees(membership, to)) &&
           is_tied_by_list(peer) && is_tied_by_list(to) &&
           health_is_expected(membership, peer, now);
}

void put_introductions(const struct cluster *cluster, const struct peer *to, struct buffer *frame,
                       micros now) {
    const struct membership *membership = cluster->membership;
    size_t count = 0;
    FOR_EACH_PEER (peer, membership)
        count += is_worth_naming(membership, peer, to, now);
    put_text(frame, "peers");
    put_array(frame, count);
    for (const struct peer *peer = NULL; count > 0 && (peer = peer_after(membership, peer));) {
        if (is_worth_naming(membership, peer, to, now)) {
            put_array(frame, 2);
            put_text(frame, peer->name);
            put_text(frame, peer->endpoint);
            count--;
        }
    }
}

covey_status add_unlisted(struct cluster *cluster, micros now, covey_bytes name,
                          const msgpack_object *endpoint, struct peer **peer, covey_error *error) {
    const struct membership *membership = cluster->membership;
    covey_bytes given;
    struct endpoint copy = {""};
    if (bytes_are(name, membership->name))
        return FAIL(error, COVEY_BAD_REQUEST, "this node is called %s too", membership->name);
    if (peer_count(membership) >= 2 * (size_t)MOST_MEMBERS)
        return FAIL(error, COVEY_UNAVAILABLE, "this node knows of too many others");
    if (read_bytes(endpoint, &given) && given.size < sizeof copy.text)
        bytes_copy(copy.text, given);
    covey_status status = endpoint_check(copy.text, false, error);
    if (status != COVEY_OK)
        return status;
    *peer = peer_add(cluster, now, name, covey_text(copy.text));
    if (!*peer)
        return FAIL_MEMORY(error);
    if (!membership->started_at)
        ownership_lease_assume_granted(cluster, *peer, now);
    return COVEY_OK;
}

void take_introductions(struct cluster *cluster, struct peer *from, const msgpack_object *fields,
                        micros now) {
    const msgpack_object *peers = read_field(fields, "peers");
    covey_names_destroy(from->introduced);
    from->introduced = NULL;
    for (size_t i = 0; i < read_length(peers); i++) {
        const msgpack_object *pair = read_item(peers, i);
        covey_bytes name;
        if (!read_name(read_item(pair, 0), &name))
            continue;
        struct peer *peer = peer_by_name(cluster->membership, name);
        if (peer || add_unlisted(cluster, now, name, read_item(pair, 1), &peer, NULL) == COVEY_OK)
            names_add(&from->introduced, name);
    }
}

/* A member's word stands while it is silent. It may be fetching from the peer, and would take a
 * record of missed writes that was forgotten for one that was replayed. */
enum tie tie_to(const struct cluster *cluster, const struct peer *to) {
    if (to->is_member)
        return TIE_LISTED;
    FOR_EACH_PEER (peer, cluster->membership) {
        bool stands = peer_is_reachable(peer) ||
                      (peer->is_member && !peer_is_gone(peer) && !peer_has_left(peer));
        if (stands && names_contain(peer->introduced, covey_text(to->name)))
            return TIE_NAMED;
    }
    return TIE_NONE;
}
