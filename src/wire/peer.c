#include "wire/peer.h"

#include "wire/request.h"

#define PREFIX "peer."

static const char *const op_names[PEER_OP_COUNT] = {
    [PEER_PING] = PREFIX "ping",       [PEER_FETCH] = PREFIX "fetch",
    [PEER_PEEK] = PREFIX "peek",       [PEER_WRITE] = PREFIX "write",
    [PEER_DROP] = PREFIX "drop",       [PEER_RECALL] = PREFIX "recall",
    [PEER_HANDOFF] = PREFIX "handoff", [PEER_CLAIM] = PREFIX "claim",
    [PEER_RENEW] = PREFIX "renew",     [PEER_FILL] = PREFIX "fill",
    [PEER_RELEASE] = PREFIX "release", [PEER_SWAP] = PREFIX "swap",
};

bool peer_request_is(const msgpack_object *root) {
    covey_bytes op;
    return read_bytes(read_item(root, 1), &op) && op.size >= strlen(PREFIX) &&
           memcmp(op.data, PREFIX, strlen(PREFIX)) == 0;
}

covey_status peer_request_decode(const msgpack_object *root, struct peer_request *request,
                                 covey_error *error) {
    covey_bytes op;
    uint64_t version;
    request->fields = read_item(root, 3);
    if (!read_uint(read_item(root, 0), &request->id) || !read_bytes(read_item(root, 1), &op) ||
        !read_uint(read_item(read_item(root, 2), 0), &version))
        return FAIL(error, COVEY_BAD_REQUEST, "a peer's request is [id, op, sender, fields]");
    if (version != PEER_VERSION)
        return FAIL(error, COVEY_BAD_REQUEST, "this node speaks peer protocol %d", PEER_VERSION);
    if (!read_sender(read_item(root, 2), &request->sender) ||
        !read_is(request->fields, MSGPACK_OBJECT_MAP))
        return FAIL(error, COVEY_BAD_REQUEST, "the peer's sender or fields are malformed");
    for (request->op = 0; request->op < PEER_OP_COUNT; request->op++) {
        if (bytes_are(op, op_names[request->op]))
            return COVEY_OK;
    }
    return FAIL(error, COVEY_BAD_REQUEST, "there is no operation %s", quote(op).text);
}

void peer_request_begin(struct buffer *buffer, uint64_t id, enum peer_op op,
                        const struct sender *sender, size_t field_count) {
    put_array(buffer, 4);
    put_uint(buffer, id);
    put_text(buffer, op_names[op]);
    put_sender(buffer, sender);
    put_map(buffer, field_count);
}

void put_sender(struct buffer *buffer, const struct sender *sender) {
    put_array(buffer, sender->cluster.size ? 7 : 6);
    put_uint(buffer, PEER_VERSION);
    put_str(buffer, sender->name);
    put_uint(buffer, sender->incarnation);
    put_uint(buffer, sender->epoch);
    put_uint(buffer, sender->pairing);
    put_str(buffer, sender->addressee);
    if (sender->cluster.size)
        put_str(buffer, sender->cluster);
}

bool read_sender(const msgpack_object *object, struct sender *sender) {
    sender->addressee = sender->cluster = (covey_bytes){0};
    read_bytes(read_item(object, 5), &sender->addressee);
    read_bytes(read_item(object, 6), &sender->cluster);
    return read_name(read_item(object, 1), &sender->name) &&
           read_uint(read_item(object, 2), &sender->incarnation) && sender->incarnation != 0 &&
           read_uint(read_item(object, 3), &sender->epoch) &&
           read_uint(read_item(object, 4), &sender->pairing);
}

void put_duration(struct buffer *buffer, micros duration) {
    if (duration >= NEVER)
        put_nil(buffer);
    else
        put_uint(buffer, (uint64_t)GREATER(duration, 0));
}

void put_duration_field(struct buffer *buffer, const char *name, micros duration) {
    put_text(buffer, name);
    put_duration(buffer, duration);
}

micros read_duration(const msgpack_object *object) {
    uint64_t value = 0;
    if (read_is(object, MSGPACK_OBJECT_NIL))
        return NEVER;
    read_uint(object, &value);
    return (micros)LESSER(value, (uint64_t)NEVER);
}

bool read_peer_key(const msgpack_object *object, covey_bytes *key) {
    return read_bytes(object, key) && key_is_valid(*key);
}
