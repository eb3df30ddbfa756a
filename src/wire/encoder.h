/* Writing one report as either msgpack or JSON. Check `buffer->failed` once it is whole. */
#ifndef COVEY_WIRE_ENCODER_H
#define COVEY_WIRE_ENCODER_H

#include "base/buffer.h"

enum encoding { ENCODING_MSGPACK, ENCODING_JSON };
enum { ENCODER_DEPTH = 8 };

/* Set the first two fields and zero the rest. */
struct encoder {
    struct buffer *buffer;
    enum encoding encoding;
    unsigned depth;
    struct {
        size_t left; /* items; in a map, names and values */
        bool is_map;
    } open[ENCODER_DEPTH];
};

/* `count` items, or `count` pairs, must follow. They nest at most ENCODER_DEPTH deep. */
void encode_array(struct encoder *encoder, size_t count);
void encode_map(struct encoder *encoder, size_t count);
void encode_text(struct encoder *encoder, const char *text);

/* One pair of a map. */
void encode_text_field(struct encoder *encoder, const char *name, const char *text);
void encode_uint_field(struct encoder *encoder, const char *name, uint64_t value);
void encode_bool_field(struct encoder *encoder, const char *name, bool value);
void encode_double_field(struct encoder *encoder, const char *name, double value);

#endif
