/* What the client and the embedded node have in common: statuses, errors, keys and values. */
#ifndef COVEY_TYPES_H
#define COVEY_TYPES_H

#include <stddef.h>
#include <stdint.h>

#define COVEY_API __attribute__((visibility("default")))

#ifdef __cplusplus
extern "C" {
#endif

/* The statuses of the wire protocol. The numbers never change. */
typedef enum covey_status {
    COVEY_OK = 0,
    COVEY_NOT_FOUND = 1,
    COVEY_BAD_REQUEST = 2,
    COVEY_NO_GROUP = 3,
    COVEY_TOO_LARGE = 4,
    COVEY_TIMEOUT = 5,
    COVEY_OVERLOADED = 6, /* also: out of memory */
    COVEY_SOURCE_ERROR = 7,
    COVEY_UNAVAILABLE = 8,
    COVEY_DENIED = 9,
} covey_status;

/* The status as the protocol spells it, such as "not_found". The text is static. */
COVEY_API const char *covey_status_name(covey_status status);

/* The library's version, such as "0.2.0". The text is static. */
COVEY_API const char *covey_version(void);

/* Filled in by a call that returns neither COVEY_OK nor COVEY_NOT_FOUND. Every call takes NULL in
 * its place. */
typedef struct covey_error {
    covey_status status;
    char message[508];
} covey_error;

/* Bytes that belong to someone else. They may hold NUL and need not be text. */
typedef struct covey_bytes {
    const void *data;
    size_t size;
} covey_bytes;

/* The bytes of a C string, without its NUL. */
COVEY_API covey_bytes covey_text(const char *text);

/* A read-only reference to a value. It stays valid, on any thread, until it is released, even if
 * the cache has dropped the value or has been stopped. The data is not NUL-terminated. */
typedef struct covey_value covey_value;
COVEY_API const void *covey_value_data(const covey_value *value);
COVEY_API size_t covey_value_size(const covey_value *value);
COVEY_API void covey_value_release(covey_value *value); /* takes NULL */

/* The names of the nodes that a write did not reach. NULL is the empty list, and every call here
 * takes it. */
typedef struct covey_names covey_names;
COVEY_API size_t covey_names_count(const covey_names *names);
COVEY_API const char *covey_names_at(const covey_names *names, size_t index);
COVEY_API void covey_names_destroy(covey_names *names);

typedef enum covey_log_level {
    COVEY_LOG_ERROR = 0,
    COVEY_LOG_WARNING = 1,
    COVEY_LOG_INFO = 2,
    COVEY_LOG_DEBUG = 3,
} covey_log_level;

/* Receives one line, without a line break, on any thread. It must not call into Covey. */
typedef void covey_logger(void *context, covey_log_level level, const char *line);

#ifdef __cplusplus
}
#endif

#endif
