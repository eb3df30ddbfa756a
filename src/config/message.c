#include "config/message.h"

#include "base/bytes.h"

#include <stdio.h>

#define LONGEST_FILE 160 /* so that the cause still fits in the message */

void message_locate(covey_error *error, covey_status status, const char *file, unsigned line) {
    if (!error || status != COVEY_BAD_REQUEST)
        return;
    size_t size = strlen(file);
    size_t cut = size > LONGEST_FILE ? size - LONGEST_FILE : 0;
    char number[16] = "";
    if (line)
        snprintf(number, sizeof number, ":%u", line);
    error_format(error, status, "%s%s%s: %s", cut ? "..." : "", file + cut, number, error->message);
}

bool message_has_control_character(const char *text) {
    for (const uint8_t *at = (const uint8_t *)text; *at; at++) {
        if (*at < 0x20 || *at == 0x7F || (*at == 0xC2 && at[1] < 0xA0))
            return true;
    }
    return false;
}
