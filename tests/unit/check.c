#include "unit/check.h"

void check_bytes(covey_bytes actual, covey_bytes expected, const char *file, int line) {
    if (bytes_equal(actual, expected))
        return;
    print_error("got %s, expected %s\n", quote(actual).text, quote(expected).text);
    _fail(file, line);
}

void check_contains(const char *text, const char *part, const char *file, int line) {
    if (text && strstr(text, part))
        return;
    print_error("\"%s\" does not contain \"%s\"\n", text ? text : "(null)", part);
    _fail(file, line);
}
