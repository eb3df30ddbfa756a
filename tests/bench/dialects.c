#include "bench/dialects.h"

#include "wire/writer.h"

#include <endian.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

#define PUT(out, literal) buffer_append(out, literal, sizeof(literal) - 1)

enum { ZMTP_GREETING = 64, ZMTP_LONG = 2, ZMTP_LONG_HEADER = 9 };

/* ZMTP 3.0 with the NULL mechanism, as a DEALER. */
static bool zmtp_greet(int socket) {
    static const char ready[] = "\4\34\5READY\13Socket-Type\0\0\0\6DEALER";
    unsigned char text[256] = {0xFF, [9] = 0x7F, 3, 0, 'N', 'U', 'L', 'L'};
    return send(socket, text, ZMTP_GREETING, 0) > 0 &&
           recv(socket, text, ZMTP_GREETING, MSG_WAITALL) == ZMTP_GREETING &&
           send(socket, ready, sizeof ready - 1, 0) > 0 &&
           recv(socket, text, 2, MSG_WAITALL) == 2 && recv(socket, text, text[1], MSG_WAITALL) > 0;
}

static size_t zmtp_begin(struct buffer *out) {
    buffer_append(out, (char[ZMTP_LONG_HEADER]){ZMTP_LONG}, ZMTP_LONG_HEADER);
    return out->size;
}

static void zmtp_end(struct buffer *out, size_t start) {
    uint64_t size = htobe64(out->size - start);
    if (out->size - start <= UINT8_MAX) { /* as libzmq would send it */
        char *header = out->data + start - ZMTP_LONG_HEADER;
        header[0] = 0;
        header[1] = (char)(out->size - start);
        memmove(header + 2, out->data + start, out->size - start);
        out->size -= ZMTP_LONG_HEADER - 2;
    } else {
        memcpy(out->data + start - sizeof size, &size, sizeof size);
    }
}

static void zmtp_get(struct buffer *out, const char *keys, size_t count) {
    size_t start = zmtp_begin(out);
    if (count == 1) {
        PUT(out, "\x94\xCD\1\1\xA3get\245bench");
    } else {
        PUT(out, "\x94\xCD\1\1\xA4mget\245bench");
        put_array(out, count);
    }
    for (size_t i = 0; i < count; i++) {
        PUT(out, "\xB0");
        buffer_append(out, keys + i * KEY_SIZE, KEY_SIZE);
    }
    zmtp_end(out, start);
}

static void zmtp_set(struct buffer *out, covey_bytes key, covey_bytes value, unsigned ttl) {
    (void)ttl;
    size_t start = zmtp_begin(out);
    PUT(out, "\x95\xCD\1\1\xA3set\245bench");
    put_str(out, key);
    put_bin(out, value);
    zmtp_end(out, start);
}

static size_t if_whole(covey_bytes in, size_t size) {
    return size <= in.size ? size : 0;
}

static size_t zmtp_measure(covey_bytes in) {
    const uint8_t *data = in.data;
    uint64_t size;
    if (in.size >= 2 && !(data[0] & ZMTP_LONG))
        return if_whole(in, 2 + (size_t)data[1]);
    if (in.size < ZMTP_LONG_HEADER)
        return 0;
    memcpy(&size, data + 1, sizeof size);
    return if_whole(in, ZMTP_LONG_HEADER + be64toh(size));
}

/* Where the line at `at` ends, or 0. */
static size_t line_end(covey_bytes in, size_t at) {
    const char *text = in.data;
    const char *end = at < in.size ? memchr(text + at, '\n', in.size - at) : NULL;
    return end ? (size_t)(end - text) + 1 : 0;
}

static size_t number_at(covey_bytes in, size_t at) {
    size_t number = 0;
    for (const char *digit = (const char *)in.data + at; *digit >= '0' && *digit <= '9'; digit++)
        number = number * 10 + (size_t)(*digit - '0');
    return number;
}

/* printf would cost the text protocols as much as the rest of a request. */
static void put_decimal(struct buffer *out, size_t number) {
    char digits[20];
    size_t at = sizeof digits;
    do
        digits[--at] = (char)('0' + number % 10);
    while (number /= 10);
    buffer_append(out, digits + at, sizeof digits - at);
}

static void memcached_get(struct buffer *out, const char *keys, size_t count) {
    PUT(out, "get");
    for (size_t i = 0; i < count; i++) {
        PUT(out, " ");
        buffer_append(out, keys + i * KEY_SIZE, KEY_SIZE);
    }
    PUT(out, "\r\n");
}

static void memcached_set(struct buffer *out, covey_bytes key, covey_bytes value, unsigned ttl) {
    PUT(out, "set ");
    buffer_append(out, key.data, key.size);
    PUT(out, " 0 ");
    put_decimal(out, ttl);
    PUT(out, " ");
    put_decimal(out, value.size);
    PUT(out, "\r\n");
    buffer_append(out, value.data, value.size);
    PUT(out, "\r\n");
}

static size_t memcached_measure(covey_bytes in) {
    for (size_t at = 0;;) {
        size_t end = line_end(in, at);
        if (!end || ((const char *)in.data)[at] != 'V')
            return end;
        at = end + number_at(in, at + strlen("VALUE  0 ") + KEY_SIZE) + 2;
    }
}

static void redis_get(struct buffer *out, const char *keys, size_t count) {
    if (count == 1)
        PUT(out, "*2\r\n$3\r\nGET\r\n");
    else
        buffer_print(out, "*%zu\r\n$4\r\nMGET\r\n", count + 1);
    for (size_t i = 0; i < count; i++) {
        PUT(out, "$16\r\n");
        buffer_append(out, keys + i * KEY_SIZE, KEY_SIZE);
        PUT(out, "\r\n");
    }
}

static void put_bulk_string(struct buffer *out, covey_bytes bytes) {
    PUT(out, "$");
    put_decimal(out, bytes.size);
    PUT(out, "\r\n");
    buffer_append(out, bytes.data, bytes.size);
    PUT(out, "\r\n");
}

static void redis_set(struct buffer *out, covey_bytes key, covey_bytes value, unsigned ttl) {
    char seconds[16];
    buffer_append(out, ttl ? "*5" : "*3", 2);
    PUT(out, "\r\n$3\r\nSET\r\n");
    put_bulk_string(out, key);
    put_bulk_string(out, value);
    if (ttl) {
        PUT(out, "$2\r\nEX\r\n");
        put_bulk_string(out,
                        bytes_of(seconds, (size_t)snprintf(seconds, sizeof seconds, "%u", ttl)));
    }
}

static size_t redis_measure(covey_bytes in) {
    const char *text = in.data;
    size_t at = 0;
    for (size_t left = 1; left > 0; left--) {
        size_t end = line_end(in, at);
        if (!end)
            return 0;
        if (text[at] == '*')
            left += number_at(in, at + 1);
        at = end + (text[at] == '$' && text[at + 1] != '-' ? number_at(in, at + 1) + 2 : 0);
    }
    return if_whole(in, at);
}

static void http_get(struct buffer *out, const char *keys, size_t count) {
    (void)count;
    PUT(out, "GET /_groupcache/bench/");
    buffer_append(out, keys, KEY_SIZE);
    PUT(out, " HTTP/1.1\r\nHost: bench\r\n\r\n");
}

/* Go sends a long body in chunks. */
static size_t http_measure(covey_bytes in) {
    static const char length[] = "Content-Length: ";
    const char *text = in.data;
    const char *body = memmem(text, in.size, "\r\n\r\n", 4);
    if (!body)
        return 0;
    size_t at = (size_t)(body - text) + 4;
    const char *header = memmem(text, at, length, strlen(length));
    if (header)
        return if_whole(in, at + number_at(in, (size_t)(header - text) + strlen(length)));
    for (size_t size = 1; size > 0;) {
        size_t end = line_end(in, at);
        if (!end)
            return 0;
        size = strtoul(text + at, NULL, 16);
        at = end + size + 2;
    }
    return if_whole(in, at);
}

const struct dialect *dialect_find(const char *name) {
    static const struct dialect dialects[] = {
        {"zmtp", zmtp_greet, zmtp_get, zmtp_set, zmtp_measure},
        {"memcached", NULL, memcached_get, memcached_set, memcached_measure},
        {"redis", NULL, redis_get, redis_set, redis_measure},
        {"http", NULL, http_get, NULL, http_measure},
    };
    for (size_t i = 0; i < COUNT_OF(dialects); i++) {
        if (strcmp(name, dialects[i].name) == 0)
            return &dialects[i];
    }
    return NULL;
}
