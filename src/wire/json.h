/* Appending JSON to a buffer. cJSON cannot do this job: it ends a string at a NUL and keeps every
 * number as a double. Check `buffer->failed` once the text is whole. */
#ifndef COVEY_WIRE_JSON_H
#define COVEY_WIRE_JSON_H

#include "base/buffer.h"

#include <msgpack.h>

/* A string, for names and messages. A byte that is not UTF-8 becomes U+FFFD. */
void json_put_string(struct buffer *buffer, covey_bytes text);

/* The object {"base64": "..."}. */
void json_put_base64(struct buffer *buffer, covey_bytes bytes);

/* Loses nothing: a string if the bytes are UTF-8, and otherwise as json_put_base64. */
void json_put_bytes(struct buffer *buffer, covey_bytes bytes);

/* A number that reads back as the same double, whatever the locale. An infinity is 9e999 or
 * -9e999, and NaN is null. */
void json_put_double(struct buffer *buffer, double value);

/* The outcome of a write that has succeeded. */
void json_put_written(struct buffer *buffer, const covey_names *unreached);

/* A value from reader_decode. What JSON cannot hold becomes null, or "" as an object's key. */
void json_put_msgpack(struct buffer *buffer, const msgpack_object *object);

#endif
