/* Helpers for borrowed byte strings: comparing, copying, UTF-8 checks and quoting. */
#ifndef COVEY_BASE_BYTES_H
#define COVEY_BASE_BYTES_H

#include <covey/types.h>
#include <stdbool.h>
#include <string.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define GREATER(a, b) ((a) > (b) ? (a) : (b))

#define KIB ((size_t)1024)
#define MIB (KIB * KIB)

static inline covey_bytes bytes_of(const void *data, size_t size) {
    return (covey_bytes){data, size};
}

static inline bool bytes_equal(covey_bytes a, covey_bytes b) {
    return a.size == b.size && (a.size == 0 || memcmp(a.data, b.data, a.size) == 0);
}

static inline bool bytes_are(covey_bytes bytes, const char *text) {
    return bytes_equal(bytes, bytes_of(text, strlen(text)));
}

/* These ignore the case of ASCII letters. strncasecmp would follow the locale, and in Turkish "MIB"
 * is not "MiB". */
bool bytes_equal_ignoring_case(covey_bytes a, covey_bytes b);

static inline bool bytes_are_ignoring_case(covey_bytes bytes, const char *text) {
    return bytes_equal_ignoring_case(bytes, bytes_of(text, strlen(text)));
}

static inline bool starts_with_ignoring_case(const char *text, const char *prefix) {
    return bytes_are_ignoring_case(bytes_of(text, strnlen(text, strlen(prefix))), prefix);
}

static inline bool starts_with(const char *text, const char *prefix) {
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

/* memcpy that allows NULL data when the size is 0. Returns the copy. */
static inline covey_bytes bytes_copy(void *to, covey_bytes from) {
    if (from.size)
        memcpy(to, from.data, from.size);
    return bytes_of(to, from.size);
}

/* A NUL-terminated copy to free(), or NULL when out of memory. */
char *bytes_duplicate(covey_bytes bytes);

/* The size of the valid UTF-8 character at the start of `bytes`, or 0 if there is none. */
size_t utf8_width(covey_bytes bytes);
bool bytes_are_utf8(covey_bytes bytes);

/* Bytes in double quotes, escaped and shortened so that they are safe in a log line or a message:
 * printf("%s", quote(key).text). */
struct quoted {
    char text[112];
};
struct quoted quote(covey_bytes bytes);

#endif
