#include "source/postgres_spelling.h"

#include "base/bounds.h"
#include "source/postgres_row.h"

#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { MOST_VARIED_PARTS = 4 }; /* so a payload stands for 16 keys at most */
enum { GREATEST_SCALE = 10, LONGEST_NUMBER = 64 };

#define DIGITS "0123456789"
#define HEX_DIGITS DIGITS "abcdef"

/* A migration may hold the query's tables locked, so it does not wait for the key's type. */
covey_status spelling_ask(const struct job *job, PGconn *session, struct spelling *spelling,
                          covey_error *error) {
    *spelling = (struct spelling){.settings = job->settings};
    if (job->settings->key_separator)
        return COVEY_OK;
    struct postgres_link link = {.session = session};
    struct transaction transaction;
    transaction_begin(&transaction, job, &link);
    transaction_add(&transaction, "SET LOCAL lock_timeout = 20", NULL);
    transaction_add(
        &transaction,
        "SELECT 0 UNION SELECT extract(timezone FROM now() - i * interval '1 month')::int "
        "FROM generate_series(0, 11) AS i ORDER BY 1",
        NULL);
    transaction_add_description(&transaction, "", job->settings->query, NULL);
    transaction_send(&transaction);
    PQclear(transaction_first_row(&transaction));
    for (PGresult *row; (row = transaction_next_row(&transaction)); PQclear(row)) {
        if (spelling->offset_count < MOST_ZONE_OFFSETS)
            spelling->offsets[spelling->offset_count++] =
                (int)strtol(PQgetvalue(row, 0, 0), NULL, 10);
    }
    PGresult *query = transaction_description(&transaction);
    spelling->has_scales = PQnparams(query) != 1 || PQparamtype(query, 0) == TYPE_NUMERIC;
    PQclear(query);
    covey_status status = transaction_end(&transaction, error);
    return status == COVEY_SOURCE_ERROR ? COVEY_OK : status;
}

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

/* Where the point of a decimal number is, or would be. 0 if the text is not one. */
static size_t find_point(covey_bytes part) {
    const char *text = part.data;
    size_t sign = part.size > 0 && text[0] == '-';
    size_t point = sign + span(part, sign, DIGITS);
    size_t scale = point < part.size && text[point] == '.' ? span(part, point + 1, DIGITS) : 0;
    return point > sign && part.size == point + (scale > 0) + scale ? point : 0;
}

/* The size of a decimal number without the zeros that end its fraction. */
static size_t size_without_zeros(covey_bytes part) {
    const char *text = part.data;
    size_t point = find_point(part);
    size_t size = part.size;
    if (point == 0 || point == size)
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
    if (bytes_are(part, "-0")) {
        buffer_print(out, "0");
        return true;
    }
    size_t size = bytes_are(part, "true") || bytes_are(part, "false")
                      ? 1
                      : LESSER(size_without_zeros(part), size_without_full_mask(part));
    if (size == part.size)
        return put_decoded_bytea(out, part);
    buffer_append(out, part.data, size);
    return true;
}

static void take_scales(covey_bytes payload, key_taker *take, void *context) {
    char text[LONGEST_NUMBER + GREATEST_SCALE + 1];
    size_t point = find_point(payload);
    size_t size = size_without_zeros(payload);
    if (point == 0 || size > LONGEST_NUMBER)
        return;
    memset(text, '0', sizeof text);
    memcpy(text, payload.data, size);
    text[point] = '.';
    for (size = GREATER(size, point + 1); size <= point + GREATEST_SCALE;)
        take(context, bytes_of(text, ++size));
}

/* Reads a whole text such as +02, -03:30 or +00:53:28. */
static bool read_offset(const char *text, int *offset) {
    *offset = 0;
    char *at = (char *)text;
    for (int unit = 3600; unit > 0 && *at && strchr(at == text ? "+-" : ":", *at); unit /= 60) {
        if (strspn(at + 1, DIGITS) != 2)
            return false;
        *offset += (text[0] == '-' ? -unit : unit) * (int)strtol(at + 1, &at, 10);
    }
    return at > text && !*at;
}

/* The payload is such as 2020-01-01 13:00:00.5+01. A trigger of 0.1.0 uses the writer's zone. */
static void take_zones(const struct spelling *spelling, covey_bytes payload, key_taker *take,
                       void *context) {
    static const char format[] = "%Y-%m-%d %H:%M:%S";
    char given[48] = "";
    struct tm fields = {0};
    int offset;
    if (payload.size < sizeof given)
        bytes_copy(given, payload);
    const char *fraction = strptime(given, format, &fields);
    int fraction_size = fraction ? (int)strspn(fraction, "." DIGITS) : 0;
    if (!fraction || !read_offset(fraction + fraction_size, &offset))
        return;
    time_t moment = timegm(&fields) - offset;
    for (size_t i = 0; i < spelling->offset_count; i++) {
        char text[96];
        int minutes = abs(spelling->offsets[i]) / 60;
        gmtime_r(&(time_t){moment + spelling->offsets[i]}, &fields);
        size_t size = strftime(text, sizeof text, format, &fields);
        size += (size_t)snprintf(text + size, sizeof text - size, "%.*s%c%02d:%02d", fraction_size,
                                 fraction, spelling->offsets[i] < 0 ? '-' : '+', minutes / 60,
                                 minutes % 60);
        take(context, bytes_of(text, minutes % 60 ? size : size - strlen(":00")));
    }
}

bool spelling_expand(const struct spelling *spelling, covey_bytes payload, key_taker *take,
                     void *context) {
    const struct source_settings *settings = spelling->settings;
    if (spelling->has_scales)
        take_scales(payload, take, context);
    take_zones(spelling, payload, take, context);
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
    } else if (spelt) { /* a row may have an equal number with other zeros, or another sign */
        covey_bytes text = covey_text(spelt);
        buffer_append(payload, spelt, type == TYPE_NUMERIC ? size_without_zeros(text) : text.size);
        return !bytes_are(text, "-0") || (type != TYPE_FLOAT4 && type != TYPE_FLOAT8);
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
bool spelling_is_announced(const struct spelling *spelling, covey_bytes key,
                           const PGresult *description, const PGresult *spelt) {
    const struct source_settings *settings = spelling->settings;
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
        spelling_expand(spelling, buffer_bytes(&payload), compare, &search);
    buffer_free(&payload);
    return search.is_found;
}
