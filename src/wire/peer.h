/* The frame of a request between nodes: [id, "peer.NAME", sender, {fields}]. Replies are those of
 * the client protocol, with a map as the result. Unknown fields, and extra elements at the end of
 * any array, are ignored, so that nodes of different versions work together. */
#ifndef COVEY_WIRE_PEER_H
#define COVEY_WIRE_PEER_H

#include "base/clock.h"
#include "wire/reply.h"

enum { PEER_VERSION = 1 };

/* What a node can do within that version. Pings carry it; 0.1.0 sends none, which reads as 0.
 *   1: it refuses a forwarded set that comes after its `until`.
 *   2: it keeps `must_revalidate` with an entry that it takes over.
 *   3: it has claims and swaps.
 *   4: it waits out the client leases of a peer that it loses. */
enum { PEER_REVISION = 4 };

enum peer_op {
    PEER_PING,
    PEER_FETCH,
    PEER_PEEK,
    PEER_WRITE,
    PEER_DROP,
    PEER_RECALL,
    PEER_HANDOFF,
    PEER_CLAIM,
    PEER_RENEW,
    PEER_FILL,
    PEER_RELEASE,
    PEER_SWAP,
    PEER_OP_COUNT,
};

/* Its answers are items, which may come in several replies. */
static inline bool peer_op_is_read(enum peer_op op) {
    return op == PEER_FETCH || op == PEER_PEEK || op == PEER_CLAIM;
}

/* On the wire: [version, name, incarnation, epoch, pairing, addressee, cluster]. */
struct sender {
    covey_bytes name;
    uint64_t incarnation;  /* random for each run of the node; never 0 */
    uint64_t epoch;        /* rises whenever the sender's view of the cluster changes */
    uint64_t pairing;      /* rises if the sender forgets the receiver and meets it again */
    covey_bytes addressee; /* the name that the sender knows the receiver by; it may be left out */
    covey_bytes cluster;   /* left out if the cluster has no name */
};

struct peer_request {
    uint64_t id;
    enum peer_op op;
    struct sender sender;
    const msgpack_object *fields;
};

/* True if a decoded request names an operation that starts with "peer.". */
bool peer_request_is(const msgpack_object *root);
covey_status peer_request_decode(const msgpack_object *root, struct peer_request *request,
                                 covey_error *error);

/* Writes all but the fields, of which `field_count` must follow. */
void peer_request_begin(struct buffer *buffer, uint64_t id, enum peer_op op,
                        const struct sender *sender, size_t field_count);

void put_sender(struct buffer *buffer, const struct sender *sender);
bool read_sender(const msgpack_object *object, struct sender *sender);

/* A duration in microseconds, with nil for NEVER. What is missing or malformed reads as 0. */
void put_duration(struct buffer *buffer, micros duration);
void put_duration_field(struct buffer *buffer, const char *name, micros duration);
micros read_duration(const msgpack_object *object);

/* How long is left until `moment`, which may be NEVER. */
static inline micros time_left(micros moment, micros now) {
    return moment == NEVER ? NEVER : GREATER(moment - now, 0);
}

/* A key of legal size, as str or bin. */
bool read_peer_key(const msgpack_object *object, covey_bytes *key);

#endif
