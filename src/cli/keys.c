/* Standard input is read to its end before anything is sent, so bad input changes nothing. */
#include "cli/keys.h"

#include <stdlib.h>
#include <unistd.h>

#define BYTE_ORDER_MARK "\xEF\xBB\xBF"

covey_status key_read_line(FILE *file, bool is_first, struct key_line *line, covey_bytes *key,
                           covey_error *error) {
    size_t size = 0;
    for (int byte; (byte = getc_unlocked(file)) != EOF;) {
        if (byte == '\n' || byte == '\r') {
            if (size > 0)
                break;
            continue;
        }
        /* UTF-16, or keys with NULs between them, would pass for keys that do not exist. */
        if (byte == '\0')
            return FAIL(error, COVEY_BAD_REQUEST, "has a NUL, as UTF-16 does");
        if (size == LIMIT_KEY)
            return FAIL(error, COVEY_BAD_REQUEST, "is longer than %zu bytes", LIMIT_KEY);
        line->text[size++] = (char)byte;
        if (is_first && bytes_are(bytes_of(line->text, size), BYTE_ORDER_MARK))
            size = 0;
    }
    *key = bytes_of(line->text, size);
    return size ? COVEY_OK : COVEY_NOT_FOUND;
}

/* `bytes` moves as it grows, so an item has only its size until all have been added. */
static covey_status add(struct keys *keys, covey_bytes key, covey_error *error) {
    bool is_full = (keys->count & (keys->count - 1)) == 0; /* room doubles at each power of two */
    if (is_full) {
        covey_bytes *items = realloc(keys->items, GREATER(2 * keys->count, 1) * sizeof *items);
        if (!items)
            return FAIL_MEMORY(error);
        keys->items = items;
    }
    keys->items[keys->count++] = bytes_of(NULL, key.size);
    buffer_append(&keys->bytes, key.data, key.size);
    return keys->bytes.failed ? FAIL_MEMORY(error) : COVEY_OK;
}

static covey_status add_input(struct keys *keys, covey_error *error) {
    if (feof(stdin))
        return FAIL(error, COVEY_BAD_REQUEST, "- is given twice");
    if (isatty(STDIN_FILENO))
        print_error("reading keys from the terminal, one on each line; end with Ctrl-D");
    struct key_line line;
    covey_bytes key;
    covey_status status;
    size_t count = 0;
    for (; (status = key_read_line(stdin, count == 0, &line, &key, error)) == COVEY_OK; count++) {
        if (add(keys, key, error) != COVEY_OK)
            return COVEY_OVERLOADED;
    }
    if (ferror(stdin))
        return FAIL(error, COVEY_UNAVAILABLE, "cannot read standard input: %m");
    if (status != COVEY_NOT_FOUND)
        return FAIL(error, status, "key %zu of standard input %s; give one key on each line",
                    count + 1, error->message);
    /* In a pipeline, this may be the only sign that the command before has failed. */
    return count ? COVEY_OK : FAIL(error, COVEY_BAD_REQUEST, "standard input has no keys");
}

covey_status keys_collect(const struct invocation *invocation, struct keys *keys,
                          covey_error *error) {
    *keys = (struct keys){0};
    covey_status status = buffer_reserve(&keys->bytes, 1) ? COVEY_OK : FAIL_MEMORY(error);
    for (size_t i = 1; i < invocation->operand_count && status == COVEY_OK; i++) {
        status = operand_is_input(invocation, i)
                     ? add_input(keys, error)
                     : add(keys, covey_text(invocation->operands[i]), error);
    }
    const char *next = keys->bytes.data;
    for (size_t i = 0; i < keys->count && status == COVEY_OK; i++) {
        keys->items[i].data = next;
        next += keys->items[i].size;
    }
    return status;
}

void keys_free(struct keys *keys) {
    free(keys->items);
    buffer_free(&keys->bytes);
}

void keys_note_progress(const struct keys *keys, size_t done, const char *verb,
                        covey_error *error) {
    if (done > 0)
        error_format(error, error->status, "after %zu of %zu keys were %s: %s", done, keys->count,
                     verb, error->message);
}
