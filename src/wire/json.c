#include "wire/json.h"

#include "base/base64.h"

#include "wire/reader.h"

#include <float.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

static void put(struct buffer *buffer, const char *text) {
    buffer_append(buffer, text, strlen(text));
}

static void put_escaped(struct buffer *buffer, uint8_t byte) {
    if (byte >= 0x80)
        put(buffer, "\\ufffd");
    else if (byte == '\n')
        put(buffer, "\\n");
    else if (byte == '"' || byte == '\\')
        buffer_print(buffer, "\\%c", byte);
    else
        buffer_print(buffer, "\\u%04x", byte);
}

void json_put_string(struct buffer *buffer, covey_bytes text) {
    const uint8_t *data = text.data;
    put(buffer, "\"");
    for (size_t at = 0; at < text.size;) {
        size_t width = data[at] < 0x80 ? 1 : utf8_width(bytes_of(data + at, text.size - at));
        if (width == 0 || data[at] < 0x20 || data[at] == '"' || data[at] == '\\') {
            put_escaped(buffer, data[at++]);
        } else {
            buffer_append(buffer, data + at, width);
            at += width;
        }
    }
    put(buffer, "\"");
}

void json_put_base64(struct buffer *buffer, covey_bytes bytes) {
    put(buffer, "{\"base64\":\"");
    base64_encode(buffer, bytes);
    put(buffer, "\"}");
}

void json_put_bytes(struct buffer *buffer, covey_bytes bytes) {
    if (bytes_are_utf8(bytes))
        json_put_string(buffer, bytes);
    else
        json_put_base64(buffer, bytes);
}

void json_put_double(struct buffer *buffer, double value) {
    if (!isfinite(value)) {
        put(buffer, isnan(value) ? "null" : value < 0 ? "-9e999" : "9e999");
        return;
    }
    char text[40];
    int digits = DBL_DIG;
    do
        snprintf(text, sizeof text, "%.*g", digits++, value);
    while (digits <= DBL_DECIMAL_DIG && strtod(text, NULL) != value);

    /* Between the whole part and the fraction stands the decimal point of the program's locale. */
    size_t whole = strspn(text, "-0123456789");
    const char *rest = text + whole;
    buffer_append(buffer, text, whole);
    if (*rest != 'e') {
        put(buffer, *rest ? "." : ".0");
        rest += strcspn(rest, "0123456789");
    }
    put(buffer, rest);
}

static void put_scalar(struct buffer *buffer, const msgpack_object *object) {
    covey_bytes bytes;
    if (read_bytes(object, &bytes))
        json_put_bytes(buffer, bytes);
    else if (object->type == MSGPACK_OBJECT_BOOLEAN)
        put(buffer, object->via.boolean ? "true" : "false");
    else if (object->type == MSGPACK_OBJECT_POSITIVE_INTEGER)
        buffer_print(buffer, "%" PRIu64, object->via.u64);
    else if (object->type == MSGPACK_OBJECT_NEGATIVE_INTEGER)
        buffer_print(buffer, "%" PRId64, object->via.i64);
    else if (object->type == MSGPACK_OBJECT_FLOAT32 || object->type == MSGPACK_OBJECT_FLOAT64)
        json_put_double(buffer, object->via.f64);
    else
        put(buffer, "null");
}

void json_put_msgpack(struct buffer *buffer, const msgpack_object *object) {
    if (object->type == MSGPACK_OBJECT_ARRAY) {
        put(buffer, "[");
        for (uint32_t i = 0; i < object->via.array.size; i++) {
            put(buffer, i ? "," : "");
            json_put_msgpack(buffer, &object->via.array.ptr[i]);
        }
        put(buffer, "]");
    } else if (object->type == MSGPACK_OBJECT_MAP) {
        put(buffer, "{");
        for (uint32_t i = 0; i < object->via.map.size; i++) {
            covey_bytes name = {0};
            read_bytes(&object->via.map.ptr[i].key, &name);
            put(buffer, i ? "," : "");
            json_put_string(buffer, name);
            put(buffer, ":");
            json_put_msgpack(buffer, &object->via.map.ptr[i].val);
        }
        put(buffer, "}");
    } else {
        put_scalar(buffer, object);
    }
}

void json_put_written(struct buffer *buffer, const covey_names *unreached) {
    buffer_print(buffer, "{\"status\":\"ok\",\"unreached\":[");
    for (size_t i = 0; i < covey_names_count(unreached); i++) {
        buffer_print(buffer, "%s", i ? "," : "");
        json_put_string(buffer, covey_text(covey_names_at(unreached, i)));
    }
    buffer_print(buffer, "]}");
}
