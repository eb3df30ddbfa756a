/* A client's request, as docs/protocol.md describes it. */
#ifndef COVEY_WIRE_REQUEST_H
#define COVEY_WIRE_REQUEST_H

#include "base/bounds.h"
#include "base/buffer.h"
#include "wire/reader.h"

enum { PROTOCOL_VERSION = 1 };

/* A node that loads from a `zmq` source starts its routing id with this. A loader takes the id as
 * it takes any other, and another node learns from it that its client is a cache. */
#define CACHE_ID_PREFIX "covey-cache-"

bool routing_id_is_of_cache(covey_bytes routing_id);

enum op {
    OP_GET,
    OP_MGET,
    OP_SET,
    OP_DELETE,
    OP_FLUSH,
    OP_STATS,
    OP_CLUSTER,
    OP_PING,
    OP_CLAIM,
    OP_RENEW,
    OP_FILL,
    OP_RELEASE,
    OP_SWAP,
    OP_LEASE,
    OP_END_LEASE,
    OP_COUNT,
};

/* It points into the frame and the reader that it was decoded with. */
struct request {
    bool has_id;
    uint64_t id;
    enum op op;
    covey_bytes group;
    const msgpack_object *keys; /* not looked at yet: see request_key */
    size_t key_count;
    covey_bytes value;
    const msgpack_object *condition; /* a token, or what a swap expects; checked, but not read */
    bool has_value;                  /* only a swap's can be nil */
    micros timeout;
    micros ttl; /* 0 if not given */
    micros hold;
    uint64_t lease; /* 0 if not given */
    uint64_t serial;
    bool meta;
    bool at_once;
    bool goodbye;
};

/* A token goes to clients as eight bytes. Any others read as 0, which is no token's number. */
void put_token(struct buffer *buffer, uint64_t token);
uint64_t read_token(const msgpack_object *object);

/* `has_id` and `id` are right even when it fails. */
covey_status request_decode(const msgpack_object *root, struct request *request,
                            covey_error *error);

/* The id of a frame that could not be decoded, if its first bytes give one. */
bool request_salvage_id(covey_bytes frame, uint64_t *id);

/* Room for the decimal text of an integer key. */
struct key_text {
    char digits[24];
};

/* `key` points into the frame, or into `text`. */
covey_status request_key(const struct request *request, size_t index, struct key_text *text,
                         covey_bytes *key, covey_error *error);

static inline bool key_is_valid(covey_bytes key) {
    return key.size > 0 && key.size <= LIMIT_KEY;
}

/* Refuses an empty key and one that is too long. */
covey_status key_check(covey_bytes key, covey_error *error);

const char *op_name(enum op op);

#endif
