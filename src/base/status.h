/* Statuses by name, and errors with a message. */
#ifndef COVEY_BASE_STATUS_H
#define COVEY_BASE_STATUS_H

#include <covey/types.h>
#include <stdbool.h>

#define PRINTF_LIKE(format_at, first_at) __attribute__((format(printf, format_at, first_at)))

/* False if the protocol has no status of that name. */
bool status_parse(covey_bytes name, covey_status *status);

/* Fills in `error`, which may be NULL. The message is cut to fit and made valid UTF-8, so that it
 * can travel as a msgpack or JSON string whatever a source put into it. The arguments may point
 * into `error` itself. */
PRINTF_LIKE(3, 4)
void error_format(covey_error *error, covey_status status, const char *format, ...);

/* error_format as an expression whose value is `status`, for `return FAIL(...)`. It is a macro so
 * that static analysis sees the value. */
#define FAIL(error, status, ...) (error_format(error, status, __VA_ARGS__), (status))
#define FAIL_MEMORY(error) FAIL(error, COVEY_OVERLOADED, "out of memory")

#endif
