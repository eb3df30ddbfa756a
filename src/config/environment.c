#include "config/environment.h"

#include "config/message.h"

#include <stdlib.h>

#define NAME_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz_0123456789"
#define MOST_NESTING 8

struct scan {
    const char *at;
    unsigned depth; /* of defaults within defaults */
    struct expansion *out;
    size_t *allowance;
    covey_error *error;
};

static covey_status expand(struct scan *scan, bool is_used);

static void show(struct scan *scan, const char *text, size_t size) {
    if (scan->depth == 0)
        buffer_append(&scan->out->shown, text, size);
}

static covey_status append_value(struct scan *scan, const char *name, const char *value) {
    if (!value)
        return REFUSE(scan->error, "the environment variable %s is not set", name);
    size_t size = strlen(value);
    if (size > *scan->allowance)
        return REFUSE(scan->error, "the environment variable %s makes the config too large", name);
    *scan->allowance -= size;
    buffer_append(&scan->out->text, value, size);
    return COVEY_OK;
}

/* Moves from the ":-" to the closing brace. */
static covey_status expand_default(struct scan *scan, const char *name, bool is_used) {
    if (scan->depth == MOST_NESTING)
        return REFUSE(scan->error, "defaults are nested more than %d deep", MOST_NESTING);
    show(scan, ":-...", strlen(":-..."));
    scan->at += strlen(":-");
    scan->depth++;
    covey_status status = expand(scan, is_used);
    scan->depth--;
    if (!status && *scan->at != '}')
        return REFUSE(scan->error, "the default of %s has no closing }", name);
    return status;
}

/* Moves from the "${" past the "}". */
static covey_status expand_variable(struct scan *scan, bool is_used) {
    char name[256] = "";
    const char *start = scan->at + strlen("${");
    size_t size = strspn(start, NAME_CHARACTERS);
    bool has_default = starts_with(start + size, ":-");
    if (size == 0 || size >= sizeof name || (start[size] != '}' && !has_default))
        return REFUSE(scan->error, "a variable is written ${NAME} or ${NAME:-default}; write $${ "
                                   "for a plain ${");
    memcpy(name, start, size);
    show(scan, scan->at, strlen("${") + size);
    scan->at = start + size;

    const char *value = getenv(name);
    bool takes_default = has_default && (!value || !value[0]);
    covey_status status =
        has_default ? expand_default(scan, name, is_used && takes_default) : COVEY_OK;
    if (status)
        return status;
    show(scan, scan->at++, 1);
    return is_used && !takes_default ? append_value(scan, name, value) : COVEY_OK;
}

/* Goes to the end of the text, or of the default that it is in. Braces pair up there, so that a
 * default can be a URL with {key}. A default that is not used is only checked for its form. */
static covey_status expand(struct scan *scan, bool is_used) {
    covey_status status = COVEY_OK;
    int open_braces = 0;
    while (!status && *scan->at && !(*scan->at == '}' && scan->depth > 0 && open_braces == 0)) {
        if (starts_with(scan->at, "${")) {
            status = expand_variable(scan, is_used);
            continue;
        }
        size_t size = 1;
        if (starts_with(scan->at, "$${")) {
            show(scan, scan->at++, 1);
            size = strlen("${");
        }
        show(scan, scan->at, size);
        if (is_used)
            buffer_append(&scan->out->text, scan->at, size);
        scan->at += size;
        open_braces += (scan->at[-1] == '{') - (scan->at[-1] == '}');
    }
    return status;
}

covey_status environment_expand(const char *text, struct expansion *out, size_t *allowance,
                                covey_error *error) {
    covey_status status = expand(&(struct scan){text, 0, out, allowance, error}, true);
    buffer_append(&out->text, "", 1);
    buffer_append(&out->shown, "", 1);
    return !status && (out->text.failed || out->shown.failed) ? FAIL_MEMORY(error) : status;
}

void expansion_free(struct expansion *expansion) {
    buffer_free(&expansion->text);
    buffer_free(&expansion->shown);
}
