#include "config/environment.h"

#include "config/message.h"

#include <stdlib.h>

#define NAME_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz_0123456789"

/* `*text` is just past a "${", and moves past the "}". */
static covey_status append_variable(const char **text, struct buffer *out, size_t *allowance,
                                    covey_error *error) {
    char name[256] = "";
    size_t size = strspn(*text, NAME_CHARACTERS);
    if (size == 0 || size >= sizeof name || (*text)[size] != '}')
        return REFUSE(error, "${ must be followed by a variable's name and }; write $${ for a "
                             "plain ${");
    memcpy(name, *text, size);
    const char *value = getenv(name);
    if (!value)
        return REFUSE(error, "the environment variable %s is not set", name);
    size_t value_size = strlen(value);
    if (value_size > *allowance)
        return REFUSE(error, "the environment variable %s makes the config too large", name);
    *allowance -= value_size;
    buffer_append(out, value, value_size);
    *text += size + 1;
    return COVEY_OK;
}

covey_status environment_expand(const char *text, struct buffer *out, size_t *allowance,
                                covey_error *error) {
    while (*text) {
        if (strncmp(text, "$${", 3) == 0) {
            buffer_append(out, "${", 2);
            text += 3;
        } else if (strncmp(text, "${", 2) == 0) {
            text += 2;
            covey_status status = append_variable(&text, out, allowance, error);
            if (status)
                return status;
        } else {
            buffer_append(out, text++, 1);
        }
    }
    buffer_append(out, "", 1);
    return out->failed ? FAIL_MEMORY(error) : COVEY_OK;
}
