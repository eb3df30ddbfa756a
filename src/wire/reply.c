#include "wire/reply.h"

static void put_head(struct buffer *buffer, size_t length, const uint64_t *id,
                     covey_status status) {
    put_array(buffer, length);
    if (id)
        put_uint(buffer, *id);
    else
        put_nil(buffer);
    put_text(buffer, covey_status_name(status));
}

void reply_begin(struct buffer *buffer, const uint64_t *id, covey_status status) {
    put_head(buffer, 3, id, status);
}

void reply_refusal(struct buffer *buffer, const uint64_t *id, covey_status status,
                   covey_bytes message) {
    put_head(buffer, 4, id, status);
    put_str(buffer, message);
    put_map(buffer, 1);
    put_bool_field(buffer, "refused", true);
}

void reply_failure(struct buffer *buffer, const uint64_t *id, covey_status status,
                   const char *message) {
    reply_begin(buffer, id, status);
    put_text(buffer, message);
}

covey_status reply_decode(struct reader *reader, covey_bytes frame, struct reply *reply,
                          covey_error *error) {
    msgpack_object root;
    covey_status status = reader_decode(reader, frame, &root, error);
    if (status != COVEY_OK)
        return status;
    *reply = (struct reply){.result = read_item(&root, 2), .extra = read_item(&root, 3)};
    covey_bytes name;
    if (!reply->result || !read_bytes(read_item(&root, 1), &name))
        return FAIL(error, COVEY_BAD_REQUEST, "a reply is [id, status, result]");
    reply->has_id = read_uint(read_item(&root, 0), &reply->id);
    if (!status_parse(name, &reply->status))
        reply->status = COVEY_UNAVAILABLE;
    if (!read_bytes(reply->result, &reply->message))
        reply->message = covey_text("");
    return COVEY_OK;
}
