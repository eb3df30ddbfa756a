#include "source/key_parts.h"

#include <stdio.h>
#include <stdlib.h>

covey_status key_check_parameters(const struct source_settings *settings, size_t count,
                                  const char *hint, covey_error *error) {
    if (!settings->key_separator && count != 1)
        return FAIL(error, COVEY_SOURCE_ERROR,
                    "the query must have exactly one parameter, for the key, and has %zu: %s%s",
                    count, hint, count ? "; or split the key with key_separator" : "");
    if (settings->key_separator && (count < 2 || count > MOST_KEY_PARTS))
        return FAIL(error, COVEY_SOURCE_ERROR,
                    "with key_separator, the query must have 2 to %d parameters, one for each part "
                    "of the key, and has %zu",
                    MOST_KEY_PARTS, count);
    return COVEY_OK;
}

covey_status key_split(const struct source_settings *settings, covey_bytes key, size_t count,
                       struct key_parts *parts, covey_error *error) {
    const char *separator = settings->key_separator;
    const char *at = key.data;
    const char *end = at + key.size;
    parts->count = 0;
    for (const char *found; parts->count + 1 < count &&
                            (found = memmem(at, (size_t)(end - at), separator, strlen(separator)));
         at = found + strlen(separator))
        parts->items[parts->count++] = bytes_of(at, (size_t)(found - at));
    parts->items[parts->count++] = bytes_of(at, (size_t)(end - at));
    if (parts->count == count)
        return COVEY_OK;
    return FAIL(error, COVEY_BAD_REQUEST,
                "the key %s needs %zu parts with %s between them, and has %zu", quote(key).text,
                count, quote(covey_text(separator)).text, parts->count);
}

bool key_part_is_integer(covey_bytes part, long long *number) {
    char text[24] = "";
    if (part.size >= sizeof text)
        return false;
    bytes_copy(text, part);
    *number = strtoll(text, NULL, 10);
    snprintf(text, sizeof text, "%lld", *number);
    return bytes_are(part, text);
}
