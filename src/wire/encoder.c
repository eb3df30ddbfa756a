#include "wire/encoder.h"

#include "wire/json.h"
#include "wire/writer.h"

#include <assert.h>
#include <inttypes.h>

/* Writes what follows a JSON item: a separator, or the brackets that it closes. */
static void end_item(struct encoder *encoder) {
    for (; encoder->depth > 0; encoder->depth--) {
        size_t left = --encoder->open[encoder->depth - 1].left;
        bool is_map = encoder->open[encoder->depth - 1].is_map;
        if (left > 0) {
            buffer_append(encoder->buffer, is_map && left % 2 == 1 ? ":" : ",", 1);
            return;
        }
        buffer_append(encoder->buffer, is_map ? "}" : "]", 1);
    }
}

static void open_json(struct encoder *encoder, size_t items, bool is_map) {
    buffer_append(encoder->buffer, is_map ? "{}" : "[]", items > 0 ? 1 : 2);
    if (items == 0) {
        end_item(encoder);
        return;
    }
    assert(encoder->depth < ENCODER_DEPTH);
    encoder->open[encoder->depth].left = items;
    encoder->open[encoder->depth++].is_map = is_map;
}

void encode_array(struct encoder *encoder, size_t count) {
    if (encoder->encoding == ENCODING_JSON)
        open_json(encoder, count, false);
    else
        put_array(encoder->buffer, count);
}

void encode_map(struct encoder *encoder, size_t count) {
    if (encoder->encoding == ENCODING_JSON)
        open_json(encoder, 2 * count, true);
    else
        put_map(encoder->buffer, count);
}

void encode_text(struct encoder *encoder, const char *text) {
    if (encoder->encoding == ENCODING_JSON)
        json_put_string(encoder->buffer, covey_text(text));
    else
        put_text(encoder->buffer, text);
    end_item(encoder);
}

void encode_text_field(struct encoder *encoder, const char *name, const char *text) {
    encode_text(encoder, name);
    encode_text(encoder, text);
}

void encode_uint_field(struct encoder *encoder, const char *name, uint64_t value) {
    encode_text(encoder, name);
    if (encoder->encoding == ENCODING_JSON)
        buffer_print(encoder->buffer, "%" PRIu64, value);
    else
        put_uint(encoder->buffer, value);
    end_item(encoder);
}

void encode_bool_field(struct encoder *encoder, const char *name, bool value) {
    encode_text(encoder, name);
    if (encoder->encoding == ENCODING_JSON)
        buffer_print(encoder->buffer, "%s", value ? "true" : "false");
    else
        put_bool(encoder->buffer, value);
    end_item(encoder);
}

void encode_double_field(struct encoder *encoder, const char *name, double value) {
    encode_text(encoder, name);
    if (encoder->encoding == ENCODING_JSON)
        json_put_double(encoder->buffer, value);
    else
        put_double(encoder->buffer, value);
    end_item(encoder);
}
