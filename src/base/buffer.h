/* A growing run of bytes. A zeroed buffer is empty. When memory runs out, `failed` is set and
 * stays set, so a writer checks once, at the end. */
#ifndef COVEY_BASE_BUFFER_H
#define COVEY_BASE_BUFFER_H

#include "base/bytes.h"
#include "base/status.h"

struct buffer {
    char *data;
    size_t size;
    size_t capacity;
    bool failed;
};

/* Makes room for `more` bytes after the present ones. */
bool buffer_reserve(struct buffer *buffer, size_t more);

static inline void buffer_append(struct buffer *buffer, const void *data, size_t size) {
    if (size == 0 || (buffer->capacity - buffer->size < size && !buffer_reserve(buffer, size)))
        return;
    memcpy(buffer->data + buffer->size, data, size);
    buffer->size += size;
}

/* Appends text, and leaves a NUL after it that `size` does not count. */
PRINTF_LIKE(2, 3) void buffer_print(struct buffer *buffer, const char *format, ...);

static inline covey_bytes buffer_bytes(const struct buffer *buffer) {
    return bytes_of(buffer->data, buffer->size);
}

/* Empties the buffer and keeps its memory. */
static inline void buffer_reset(struct buffer *buffer) {
    buffer->size = 0;
    buffer->failed = false;
}

/* Frees the memory and leaves an empty buffer. */
void buffer_free(struct buffer *buffer);

#endif
