#include "base/base64.h"

static const char digits[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

void base64_encode(struct buffer *buffer, covey_bytes bytes) {
    const uint8_t *data = bytes.data;
    for (size_t at = 0; at < bytes.size; at += 3) {
        size_t count = LESSER(bytes.size - at, 3);
        uint32_t bits = 0;
        for (size_t i = 0; i < count; i++)
            bits |= (uint32_t)data[at + i] << (16 - 8 * i);
        char four[] = {'=', '=', '=', '='};
        for (size_t i = 0; i <= count; i++)
            four[i] = digits[bits >> (18 - 6 * i) & 0x3F];
        buffer_append(buffer, four, sizeof four);
    }
}

bool base64_decode(struct buffer *buffer, covey_bytes text) {
    const char *data = text.data;
    uint32_t bits = 0;
    int held = 0;
    for (size_t at = 0; at < text.size && data[at] != '='; at++) {
        const char *digit = memchr(digits, data[at], sizeof digits - 1);
        if (!digit)
            return false;
        bits = bits << 6 | (uint32_t)(digit - digits);
        held += 6;
        if (held >= 8) {
            held -= 8;
            uint8_t byte = (uint8_t)(bits >> held);
            buffer_append(buffer, &byte, 1);
        }
    }
    return true;
}
