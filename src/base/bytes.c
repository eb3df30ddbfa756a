#include "base/bytes.h"

#include <stdio.h>
#include <stdlib.h>

covey_bytes covey_text(const char *text) {
    return bytes_of(text, text ? strlen(text) : 0);
}

static int lower_case(uint8_t byte) {
    return byte >= 'A' && byte <= 'Z' ? byte - 'A' + 'a' : byte;
}

bool bytes_equal_ignoring_case(covey_bytes a, covey_bytes b) {
    bool same = a.size == b.size;
    for (size_t i = 0; same && i < a.size; i++)
        same = lower_case(((const uint8_t *)a.data)[i]) == lower_case(((const uint8_t *)b.data)[i]);
    return same;
}

char *bytes_duplicate(covey_bytes bytes) {
    char *copy = malloc(bytes.size + 1);
    if (copy) {
        bytes_copy(copy, bytes);
        copy[bytes.size] = '\0';
    }
    return copy;
}

size_t utf8_width(covey_bytes bytes) {
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    const uint8_t *at = bytes.data;
    if (bytes.size == 0)
        return 0;
    if (at[0] < 0x80)
        return 1;
    size_t width = at[0] >= 0xF0 ? 4 : at[0] >= 0xE0 ? 3 : 2;
    if (at[0] < 0xC0 || at[0] > 0xF4 || width > bytes.size)
        return 0;
    uint32_t point = at[0] & (0x7FU >> width);
    for (size_t i = 1; i < width; i++) {
        if ((at[i] & 0xC0) != 0x80)
            return 0;
        point = point << 6 | (at[i] & 0x3FU);
    }
    bool surrogate = point >= 0xD800 && point <= 0xDFFF;
    return point < least[width] || point > 0x10FFFF || surrogate ? 0 : width;
}

bool bytes_are_utf8(covey_bytes bytes) {
    for (size_t at = 0, width; at < bytes.size; at += width) {
        width = utf8_width(bytes_of((const char *)bytes.data + at, bytes.size - at));
        if (width == 0)
            return false;
    }
    return true;
}

struct quoted quote(covey_bytes bytes) {
    struct quoted out = {"\""};
    const uint8_t *data = bytes.data;
    size_t used = 1;
    size_t at = 0;
    while (at < bytes.size && used + sizeof "\\xff\"..." <= sizeof out.text) {
        size_t width = utf8_width(bytes_of(data + at, bytes.size - at));
        bool control = data[at] < 0x20 || data[at] == 0x7F ||
                       (width == 2 && data[at] == 0xC2 && data[at + 1] < 0xA0);
        if (width == 0 || control) {
            used += (size_t)snprintf(out.text + used, sizeof "\\xff", "\\x%02x", data[at++]);
            continue;
        }
        if (data[at] == '"' || data[at] == '\\')
            out.text[used++] = '\\';
        memcpy(out.text + used, data + at, width);
        used += width;
        at += width;
    }
    snprintf(out.text + used, sizeof out.text - used, "\"%s", at < bytes.size ? "..." : "");
    return out;
}
