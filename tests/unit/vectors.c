#include "unit/vectors.h"

#include "unit/check.h"

#include <stdio.h>
#include <stdlib.h>

struct buffer project_file(const char *path) {
    struct buffer text = {0};
    char block[4096];
    snprintf(block, sizeof block, "%s/%s", COVEY_SOURCE_DIR, path);
    FILE *file = fopen(block, "re");
    assert_non_null(file);
    for (size_t size; (size = fread(block, 1, sizeof block, file)) > 0;)
        buffer_append(&text, block, size);
    fclose(file);
    buffer_append(&text, "", 1);
    return text;
}

cJSON *vectors_load(const char *path) {
    struct buffer text = project_file(path);
    cJSON *vectors = cJSON_Parse(text.data);
    buffer_free(&text);
    assert_non_null(vectors);
    return vectors;
}

const char *vector_text(const cJSON *object, const char *name) {
    const char *text = cJSON_GetStringValue(cJSON_GetObjectItem(object, name));
    assert_non_null(text);
    return text;
}

struct buffer from_hex(const char *hex) {
    struct buffer bytes = {0};
    for (; *hex; hex += 2 + (hex[2] == ' ')) {
        uint8_t byte = (uint8_t)strtoul((char[]){hex[0], hex[1], '\0'}, NULL, 16);
        buffer_append(&bytes, &byte, 1);
    }
    return bytes;
}
