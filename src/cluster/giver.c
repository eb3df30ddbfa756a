#include "cluster/giver.h"

#include "cluster/behind.h"
#include "membership/health.h"

#include <stdlib.h>

enum { MOST_ENDED_PEERS = 8 };

/* The last few. */
struct ended_peers {
    size_t added;
    struct ended_peer {
        peer_id peer;
        micros at;
    } peers[MOST_ENDED_PEERS];
};

struct ended_peers *ended_peers_new(void) {
    return calloc(1, sizeof(struct ended_peers));
}

void ended_peers_add(struct cluster *cluster, peer_id peer, micros now) {
    struct ended_peers *ended = cluster->ended_peers;
    ended->peers[ended->added++ % MOST_ENDED_PEERS] = (struct ended_peer){peer, now};
}

static void put_moment(struct buffer *frame, const char *name, uint64_t incarnation,
                       uint64_t serial) {
    put_array(frame, 3);
    put_text(frame, name);
    put_uint(frame, incarnation);
    put_uint(frame, serial);
}

/* If one of these writes has missed this node, the receiver has been told so. */
void put_reached_by(const struct membership *membership, struct buffer *frame) {
    put_text(frame, "reached_by");
    put_array(frame, peer_count(membership) + 1);
    put_moment(frame, membership->name, membership->incarnation, membership->status_serial);
    FOR_EACH_PEER (peer, membership)
        put_moment(frame, peer->name, peer->status.incarnation,
                   peer_is_gone(peer) ? UINT64_MAX : peer->status.ended);
}

bool giver_is_trusted(struct cluster *cluster, const struct peer *peer, micros read_at) {
    return peer && peer_state(peer) == PEER_UP && read_at >= peer_up_since(peer) &&
           !others_will_replay(cluster, peer->name);
}

/* False unless the item is about the run that this node takes for the present one. */
static bool read_moment(const struct membership *membership, const msgpack_object *item,
                        struct peer_moment *moment) {
    covey_bytes name;
    if (!read_bytes(read_item(item, 0), &name) ||
        !read_uint(read_item(item, 1), &moment->incarnation) ||
        !read_uint(read_item(item, 2), &moment->serial))
        return false;
    const struct peer *peer = peer_by_name(membership, name);
    moment->peer = peer ? peer->id : NO_PEER;
    return moment->incarnation == (peer ? peer->status.incarnation : membership->incarnation);
}

struct giver giver_read(const struct cluster *cluster, const msgpack_object *fields,
                        micros read_at) {
    const msgpack_object *reached_by = read_field(fields, "reached_by");
    const struct ended_peers *ended = cluster->ended_peers;
    struct peer_moment *moments =
        calloc(read_length(reached_by) + MOST_ENDED_PEERS, sizeof *moments);
    if (!moments)
        return (struct giver){0};
    size_t count = 0;
    for (size_t i = 0; i < read_length(reached_by); i++)
        count += read_moment(cluster->membership, read_item(reached_by, i), &moments[count]);
    for (size_t i = 0; i < LESSER(ended->added, MOST_ENDED_PEERS); i++) {
        if (ended->peers[i].at < read_at)
            moments[count++] = (struct peer_moment){ended->peers[i].peer, .serial = UINT64_MAX};
    }
    return (struct giver){moments, count};
}

void giver_free(struct giver *giver) {
    free((void *)giver->reached_by);
}
