/* Appending msgpack to a buffer. Check `buffer->failed` once the message is whole. */
#ifndef COVEY_WIRE_WRITER_H
#define COVEY_WIRE_WRITER_H

#include "base/buffer.h"

void put_nil(struct buffer *buffer);
void put_bool(struct buffer *buffer, bool value);
void put_uint(struct buffer *buffer, uint64_t value);
void put_double(struct buffer *buffer, double value);
void put_bin(struct buffer *buffer, covey_bytes bytes);
/* The bytes must follow. */
void put_bin_head(struct buffer *buffer, size_t size);
void put_str(struct buffer *buffer, covey_bytes text);
void put_text(struct buffer *buffer, const char *text);
/* Headers: `count` items, or `count` pairs, must follow. */
void put_array(struct buffer *buffer, size_t count);
void put_map(struct buffer *buffer, size_t count);

/* One pair of a map. */
void put_text_field(struct buffer *buffer, const char *name, const char *text);
void put_uint_field(struct buffer *buffer, const char *name, uint64_t value);
void put_bool_field(struct buffer *buffer, const char *name, bool value);

/* An array of strings. */
void put_names(struct buffer *buffer, const covey_names *names);

#endif
