#include "source/http_rules.h"

#include "base/percent.h"

#include <strings.h>

#define PLACEHOLDER "{key}"

enum { SHORTEST_SECRET = 6, SECRET_PREFIX_SIZE = 12 };

static const char *authority_of(const char *url) {
    return strstr(url, "://") + strlen("://");
}

static const char *path_of(const char *url) {
    return authority_of(url) + strcspn(authority_of(url), "/?#");
}

static void fill(struct buffer *out, covey_bytes template, covey_bytes key, bool encoded) {
    const char *at = template.data;
    const char *end = at + template.size;
    for (const char *placeholder;
         (placeholder = memmem(at, (size_t)(end - at), PLACEHOLDER, strlen(PLACEHOLDER)));) {
        buffer_append(out, at, (size_t)(placeholder - at));
        if (encoded)
            percent_encode(out, key);
        else
            buffer_append(out, key.data, key.size);
        at = placeholder + strlen(PLACEHOLDER);
    }
    buffer_append(out, at, (size_t)(end - at));
}

/* Some servers take a backslash for a slash. */
static bool has_dot_segment(covey_bytes path) {
    const char *text = path.data;
    for (size_t start = 0, end = 0; end <= path.size; end++) {
        if (end < path.size && text[end] != '/' && text[end] != '\\')
            continue;
        covey_bytes segment = bytes_of(text + start, end - start);
        if (bytes_are(segment, ".") || bytes_are(segment, ".."))
            return true;
        start = end + 1;
    }
    return false;
}

covey_status http_check_template(const char *template, covey_error *error) {
    if (strncmp(template, "http://", 7) != 0 && strncmp(template, "https://", 8) != 0)
        return FAIL(error, COVEY_BAD_REQUEST, "url must start with http:// or https://");
    const char *path = path_of(template);
    const char *placeholder = strstr(template, PLACEHOLDER);
    if (!placeholder || placeholder < path || strchr(path, '#'))
        return FAIL(error, COVEY_BAD_REQUEST,
                    "url must have " PLACEHOLDER
                    " in its path or query, not before, and no #, as in "
                    "http://host/item/" PLACEHOLDER);
    if (has_dot_segment(bytes_of(path, strcspn(path, "?"))))
        return FAIL(error, COVEY_BAD_REQUEST, "url cannot have . or .. in its path");
    return COVEY_OK;
}

/* Encoding is not enough: nginx, for one, decodes %2F and %2E before it resolves "..". So the path
 * is judged as such a server would see it. */
covey_status http_fill_template(struct buffer *url, const char *template, covey_bytes key,
                                covey_error *error) {
    const char *path = path_of(template);
    buffer_reset(url);
    fill(url, bytes_of(path, strcspn(path, "?")), key, false);
    if (url->size && has_dot_segment(buffer_bytes(url)))
        return FAIL(error, COVEY_SOURCE_ERROR,
                    "the key %s is not sent: a . or .. in it could lead outside the URL's path",
                    quote(key).text);
    url->size = 0;
    fill(url, covey_text(template), key, true);
    buffer_append(url, "", 1);
    return url->failed ? FAIL_MEMORY(error) : COVEY_OK;
}

struct cursor {
    const char *at;
    const char *end;
};

static void skip(struct cursor *cursor, const char *these) {
    while (cursor->at < cursor->end && *cursor->at && strchr(these, *cursor->at))
        cursor->at++;
}

/* Steps over `name`, in any case, if it is there and is not the start of a longer name. */
static bool take(struct cursor *cursor, const char *name) {
    size_t size = strlen(name);
    size_t left = (size_t)(cursor->end - cursor->at);
    if (left < size || strncasecmp(cursor->at, name, size) != 0 ||
        (left > size && !strchr(":=,; \t\r\n", cursor->at[size])))
        return false;
    cursor->at += size;
    return true;
}

/* What is not a number counts as 0, which for a lifetime is the safe side. */
static int64_t take_seconds(struct cursor cursor) {
    int64_t seconds = 0;
    skip(&cursor, ":= \t\"");
    for (; cursor.at < cursor.end && *cursor.at >= '0' && *cursor.at <= '9'; cursor.at++)
        seconds = LESSER(seconds * 10 + (*cursor.at - '0'), INT32_MAX);
    return seconds;
}

static void take_least(struct cursor cursor, bool *given, int64_t *seconds) {
    *seconds = *given ? LESSER(*seconds, take_seconds(cursor)) : take_seconds(cursor);
    *given = true;
}

static void skip_directive(struct cursor *cursor) {
    for (bool quoted = false; cursor->at < cursor->end && (quoted || *cursor->at != ',');
         cursor->at++) {
        if (*cursor->at == '"')
            quoted = !quoted;
        else if (quoted && *cursor->at == '\\' && cursor->at + 1 < cursor->end)
            cursor->at++;
    }
}

/* Whether the list (RFC 9211) has a member like "Covey; hit; ttl=-3", as a gateway writes it. */
static bool has_stale_gateway(struct cursor cursor) {
    while (cursor.at < cursor.end) {
        skip(&cursor, ":, \t");
        struct cursor member = cursor;
        skip_directive(&cursor);
        member.end = cursor.at;
        if (take(&member, "covey") &&
            memmem(member.at, (size_t)(member.end - member.at), " ttl=-", strlen(" ttl=-")))
            return true;
    }
    return false;
}

void freshness_read(struct freshness *freshness, covey_bytes line) {
    struct cursor cursor = {line.data, (const char *)line.data + line.size};
    if (take(&cursor, "age")) {
        freshness->age = take_seconds(cursor);
        return;
    }
    if (take(&cursor, "cache-status")) {
        freshness->is_stale |= has_stale_gateway(cursor);
        return;
    }
    if (!take(&cursor, "cache-control"))
        return;
    for (; cursor.at < cursor.end; skip_directive(&cursor)) {
        skip(&cursor, ":, \t");
        if (take(&cursor, "no-store") || take(&cursor, "private") || take(&cursor, "no-cache"))
            freshness->forbidden = true;
        else if (take(&cursor, "max-age"))
            take_least(cursor, &freshness->has_max_age, &freshness->max_age);
        else if (take(&cursor, "s-maxage"))
            take_least(cursor, &freshness->has_shared_max_age, &freshness->shared_max_age);
    }
}

static micros ttl_of(const struct freshness *freshness) {
    if (freshness->forbidden)
        return 0;
    if (!freshness->has_shared_max_age && !freshness->has_max_age)
        return TTL_OF_GROUP;
    int64_t seconds =
        freshness->has_shared_max_age ? freshness->shared_max_age : freshness->max_age;
    return GREATER(seconds - freshness->age, 0) * SECOND;
}

void freshness_apply(const struct freshness *freshness, covey_load *load) {
    load->ttl = ttl_of(freshness);
    load->stale = freshness->is_stale;
}

static bool echoes_a_word(const char *at, const char *end, covey_bytes text) {
    for (size_t size; at < end; at += size + 1) {
        size = LESSER(strcspn(at, " :;,=&?@"), (size_t)(end - at));
        if (size >= SHORTEST_SECRET &&
            memmem(text.data, text.size, at, LESSER(size, SECRET_PREFIX_SIZE)))
            return true;
    }
    return false;
}

bool http_echoes_secret(const struct source_settings *settings, covey_bytes text) {
    const char *authority = authority_of(settings->url);
    const char *path = path_of(settings->url);
    const char *host = memrchr(authority, '@', (size_t)(path - authority));
    bool echoes = (host && echoes_a_word(authority, host, text)) ||
                  echoes_a_word(path + strcspn(path, "?"), path + strlen(path), text);
    for (size_t i = 0; i < settings->headers.count && !echoes; i++) {
        const char *value = strchr(settings->headers.items[i], ':');
        echoes = echoes_a_word(value, value + strlen(value), text);
    }
    return echoes;
}
