/* The frame [id, status, result] that answers every request. */
#ifndef COVEY_WIRE_REPLY_H
#define COVEY_WIRE_REPLY_H

#include "wire/reader.h"
#include "wire/writer.h"

/* A refusal whose message starts with this tells a client that the node may soon be back. */
#define NODE_IS_STOPPING "the node is stopping"

/* Writes [id, status, and leaves the result to the caller. A NULL id is written as nil. */
void reply_begin(struct buffer *buffer, const uint64_t *id, covey_status status);

/* Writes a whole reply whose result is a message for people. */
void reply_failure(struct buffer *buffer, const uint64_t *id, covey_status status,
                   const char *message);

/* The same, with a fourth element which says that the request has changed nothing. */
void reply_refusal(struct buffer *buffer, const uint64_t *id, covey_status status,
                   covey_bytes message);

struct reply {
    bool has_id;
    uint64_t id;
    covey_status status; /* COVEY_UNAVAILABLE for a status that this version does not know */
    const msgpack_object *result;
    const msgpack_object *extra; /* a fourth element, or NULL */
    covey_bytes message;         /* the result, if it is text */
};

static inline bool reply_is_refusal(const struct reply *reply) {
    return read_flag(read_field(reply->extra, "refused"));
}

/* Gives COVEY_OK if the frame is a reply, whatever its status. `reply` points into the frame and
 * the reader. */
covey_status reply_decode(struct reader *reader, covey_bytes frame, struct reply *reply,
                          covey_error *error);

#endif
