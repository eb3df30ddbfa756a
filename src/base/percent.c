#include "base/percent.h"

static bool is_unreserved(uint8_t byte) {
    return (byte >= '0' && byte <= '9') || ((byte | 0x20) >= 'a' && (byte | 0x20) <= 'z') ||
           (byte && strchr("-._~", byte));
}

void percent_encode(struct buffer *buffer, covey_bytes bytes) {
    const uint8_t *data = bytes.data;
    for (size_t i = 0; i < bytes.size; i++) {
        if (is_unreserved(data[i]))
            buffer_append(buffer, &data[i], 1);
        else
            buffer_print(buffer, "%%%02X", data[i]);
    }
}

static int hex_value(uint8_t digit) {
    if (digit >= '0' && digit <= '9')
        return digit - '0';
    digit |= 0x20;
    return digit >= 'a' && digit <= 'f' ? digit - 'a' + 10 : -1;
}

bool percent_decode(struct buffer *buffer, covey_bytes text) {
    const uint8_t *data = text.data;
    for (size_t i = 0; i < text.size; i++) {
        uint8_t byte = data[i];
        if (byte == '%') {
            if (text.size - i < 3 || hex_value(data[i + 1]) < 0 || hex_value(data[i + 2]) < 0)
                return false;
            byte = (uint8_t)(hex_value(data[i + 1]) * 16 + hex_value(data[i + 2]));
            i += 2;
        }
        buffer_append(buffer, &byte, 1);
    }
    return true;
}
