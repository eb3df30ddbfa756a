#include "cache/answer.h"

#include <stdarg.h>
#include <stdio.h>

const char *via_name(enum via via) {
    static const char *const names[] = {
        [VIA_CACHE] = "cache", [VIA_HOT] = "hot", [VIA_PEER] = "peer", [VIA_SOURCE] = "source"};
    return names[via];
}

struct answer answer_failure(covey_status status, const char *format, ...) {
    covey_error error;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(error.message, sizeof error.message, format, arguments);
    va_end(arguments);
    error_format(&error, status, "%s", error.message); /* makes it valid UTF-8 */
    return (struct answer){.status = status,
                           .entry = entry_new(covey_text(""), covey_text(error.message))};
}

covey_bytes answer_message(const struct answer *answer) {
    return answer->entry ? entry_value(answer->entry) : covey_text("out of memory");
}
