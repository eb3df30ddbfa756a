#include "wire/writer.h"

#include <msgpack.h>

static inline int append(void *buffer, const char *data, size_t size) {
    buffer_append(buffer, data, size);
    return 0;
}

/* msgpack-c's packing functions are inline, so a packer made on the spot costs nothing. */
#define PACKER(buffer) (&(msgpack_packer){buffer, append})

void put_nil(struct buffer *buffer) {
    msgpack_pack_nil(PACKER(buffer));
}

void put_bool(struct buffer *buffer, bool value) {
    if (value)
        msgpack_pack_true(PACKER(buffer));
    else
        msgpack_pack_false(PACKER(buffer));
}

void put_uint(struct buffer *buffer, uint64_t value) {
    msgpack_pack_uint64(PACKER(buffer), value);
}

void put_double(struct buffer *buffer, double value) {
    msgpack_pack_double(PACKER(buffer), value);
}

void put_bin_head(struct buffer *buffer, size_t size) {
    msgpack_pack_bin(PACKER(buffer), size);
}

void put_bin(struct buffer *buffer, covey_bytes bytes) {
    put_bin_head(buffer, bytes.size);
    buffer_append(buffer, bytes.data, bytes.size);
}

void put_str(struct buffer *buffer, covey_bytes text) {
    msgpack_pack_str(PACKER(buffer), text.size);
    buffer_append(buffer, text.data, text.size);
}

void put_text(struct buffer *buffer, const char *text) {
    put_str(buffer, covey_text(text));
}

void put_array(struct buffer *buffer, size_t count) {
    msgpack_pack_array(PACKER(buffer), count);
}

void put_map(struct buffer *buffer, size_t count) {
    msgpack_pack_map(PACKER(buffer), count);
}

void put_text_field(struct buffer *buffer, const char *name, const char *text) {
    put_text(buffer, name);
    put_text(buffer, text);
}

void put_uint_field(struct buffer *buffer, const char *name, uint64_t value) {
    put_text(buffer, name);
    put_uint(buffer, value);
}

void put_bool_field(struct buffer *buffer, const char *name, bool value) {
    put_text(buffer, name);
    put_bool(buffer, value);
}

void put_names(struct buffer *buffer, const covey_names *names) {
    put_array(buffer, covey_names_count(names));
    for (size_t i = 0; i < covey_names_count(names); i++)
        put_text(buffer, covey_names_at(names, i));
}
