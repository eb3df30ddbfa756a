#include "base/status.h"

#include "base/bytes.h"

#include <stdarg.h>
#include <stdio.h>

static const char *const names[] = {
    [COVEY_OK] = "ok",
    [COVEY_NOT_FOUND] = "not_found",
    [COVEY_BAD_REQUEST] = "bad_request",
    [COVEY_NO_GROUP] = "no_group",
    [COVEY_TOO_LARGE] = "too_large",
    [COVEY_TIMEOUT] = "timeout",
    [COVEY_OVERLOADED] = "overloaded",
    [COVEY_SOURCE_ERROR] = "source_error",
    [COVEY_UNAVAILABLE] = "unavailable",
    [COVEY_DENIED] = "denied",
};

const char *covey_status_name(covey_status status) {
    return (size_t)status < COUNT_OF(names) ? names[status] : "unknown";
}

const char *covey_version(void) {
    return COVEY_VERSION;
}

bool status_parse(covey_bytes name, covey_status *status) {
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        if (bytes_are(name, names[i])) {
            *status = (covey_status)i;
            return true;
        }
    }
    return false;
}

void error_format(covey_error *error, covey_status status, const char *format, ...) {
    if (!error)
        return;
    char text[sizeof error->message];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);

    size_t size = strlen(text);
    for (size_t at = 0; at < size;) {
        size_t width = utf8_width(bytes_of(text + at, size - at));
        if (width == 0)
            text[at++] = '?';
        at += width;
    }
    error->status = status;
    memcpy(error->message, text, size + 1);
}
