#include "source/postgres_spelling.h"

#include "base/bounds.h"
#include "source/postgres_row.h"

#include <ctype.h>
#include <stdlib.h>

enum { MOST_VARIED_PARTS = 4 }; /* so a payload stands for 16 keys at most */

#define DIGITS "0123456789"
#define HEX_DIGITS DIGITS "abcdef"

/* How many bytes, from the one at `from`, are among `these`. */
static size_t span(covey_bytes text, size_t from, const char *these) {
    const char *data = text.data;
    size_t end = from;
    while (end < text.size && data[end] && strchr(these, data[end]))
        end++;
    return end - from;
}

static bool put_decoded_bytea(struct buffer *out, covey_bytes part) {
    const char *text = part.data;
    if (part.size < 2 || part.size % 2 || memcmp(text, "\\x", 2) != 0 ||
        span(part, 2, HEX_DIGITS) != part.size - 2)
        return false;
    for (size_t at = 2; at < part.size; at += 2) {
        char byte = (char)strtoul((char[]){text[at], text[at + 1], '\0'}, NULL, 16);
        buffer_append(out, &byte, 1);
    }
    return true;
}

/* The size of a decimal number without the zeros that end its fraction. */
static size_t size_without_zeros(covey_bytes part) {
    const char *text = part.data;
    size_t sign = part.size > 0 && text[0] == '-';
    size_t point = sign + span(part, sign, DIGITS);
    size_t size = part.size;
    if (point == sign || point + 1 >= size || text[point] != '.' ||
        point + 1 + span(part, point + 1, DIGITS) != size)
        return size;
    while (text[size - 1] == '0')
        size--;
    return size - (size == point + 1);
}

static size_t size_without_full_mask(covey_bytes part) {
    size_t size = span(part, 0, HEX_DIGITS ".:");
    covey_bytes mask = bytes_of((const char *)part.data + size, part.size - size);
    return size > 0 && (bytes_are(mask, "/32") || bytes_are(mask, "/128")) ? size : part.size;
}

/* Appends the part's other form, if it has one. The listener does not know the columns' types, and
 * goes by the text. A wrong guess only drops a key that has not changed. */
static bool put_other_form(struct buffer *out, covey_bytes part) {
    size_t size = bytes_are(part, "true") || bytes_are(part, "false")
                      ? 1
                      : LESSER(size_without_zeros(part), size_without_full_mask(part));
    if (size == part.size)
        return put_decoded_bytea(out, part);
    buffer_append(out, part.data, size);
    return true;
}

bool spelling_expand(const struct source_settings *settings, covey_bytes payload,
                     void (*take)(void *context, covey_bytes key), void *context) {
    struct key_parts parts;
    key_split(settings, payload, settings->key_separator ? MOST_KEY_PARTS : 1, &parts, NULL);
    struct buffer key = {0};
    size_t varied[MOST_VARIED_PARTS];
    size_t count = 0;
    for (size_t i = 0; i < parts.count && count < MOST_VARIED_PARTS; i++) {
        if (put_other_form(&key, parts.items[i]))
            varied[count++] = i;
    }
    take(context, payload);
    for (unsigned chosen = 1; chosen < 1U << count && !key.failed; chosen++) {
        buffer_reset(&key);
        for (size_t i = 0, next = 0; i < parts.count; i++) {
            if (i > 0)
                buffer_print(&key, "%s", settings->key_separator);
            if (next < count && varied[next] == i && (chosen >> next++ & 1))
                put_other_form(&key, parts.items[i]);
            else
                buffer_append(&key, parts.items[i].data, parts.items[i].size);
        }
        take(context, buffer_bytes(&key));
    }
    bool is_whole = !key.failed;
    buffer_free(&key);
    return is_whole;
}

static bool is_integer_type(Oid type) {
    return type == TYPE_INT2 || type == TYPE_INT4 || type == TYPE_INT8;
}

bool spelling_needs_server(const PGresult *description) {
    for (int i = 0; i < PQnparams(description); i++) {
        Oid type = PQparamtype(description, i);
        if (!is_integer_type(type) && type != TYPE_TEXT && type != TYPE_VARCHAR &&
            type != TYPE_BYTEA && type != TYPE_UUID)
            return true;
    }
    return false;
}

static bool is_plain_uuid(covey_bytes part) {
    static const size_t runs[] = {8, 4, 4, 4, 12};
    size_t at = 0;
    for (size_t i = 0; i < COUNT_OF(runs); at += runs[i++] + 1) {
        if (span(part, at, HEX_DIGITS) != runs[i])
            return false;
    }
    return at == part.size + 1; /* the server has taken it, so hyphens are between the runs */
}

/* Appends the part as a payload would have it. False if that is surely not the part itself. */
static bool put_announced(struct buffer *payload, Oid type, covey_bytes part, const char *spelt) {
    long long number;
    if (type == TYPE_BYTEA) {
        buffer_print(payload, "\\x");
        for (size_t i = 0; i < part.size; i++)
            buffer_print(payload, "%02x", ((const uint8_t *)part.data)[i]);
    } else if (type == TYPE_NUMERIC && isdigit((unsigned char)spelt[spelt[0] == '-'])) {
        /* The column's scale is not known, so the key must do for any. */
        buffer_print(payload, "%s%s", spelt, strchr(spelt, '.') ? "0" : ".0");
        return size_without_zeros(part) == part.size;
    } else if (spelt) {
        buffer_print(payload, "%s", spelt);
    } else {
        buffer_append(payload, part.data, part.size);
        return is_integer_type(type) ? key_part_is_integer(part, &number)
                                     : type != TYPE_UUID || is_plain_uuid(part);
    }
    return true;
}

struct search {
    covey_bytes key;
    bool is_found;
};

static void compare(void *context, covey_bytes key) {
    struct search *search = context;
    search->is_found |= bytes_equal(key, search->key);
}

/* It goes the way that a notification would, so the two cannot disagree. The triggers send no
 * payload that is longer than a key can be. */
bool spelling_is_announced(const struct source_settings *settings, covey_bytes key,
                           const PGresult *description, const PGresult *spelt) {
    struct key_parts parts;
    struct buffer payload = {0};
    struct search search = {key, false};
    bool may_be =
        (spelt || !spelling_needs_server(description)) &&
        key_split(settings, key, (size_t)PQnparams(description), &parts, NULL) == COVEY_OK;
    for (int i = 0; may_be && i < PQnparams(description); i++) {
        if (i > 0)
            buffer_print(&payload, "%s", settings->key_separator);
        may_be = put_announced(&payload, PQparamtype(description, i), parts.items[i],
                               spelt ? PQgetvalue(spelt, 0, i) : NULL);
    }
    if (may_be && !payload.failed && payload.size > 0 && payload.size <= LIMIT_KEY)
        spelling_expand(settings, buffer_bytes(&payload), compare, &search);
    buffer_free(&payload);
    return search.is_found;
}
