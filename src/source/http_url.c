#include "source/http_url.h"

#include "base/percent.h"

#include <ctype.h>
#include <curl/curl.h>
#include <stdlib.h>
#include <strings.h>

#define PLACEHOLDER "{key}"
#define PATH_PLACEHOLDER "{+key}"

enum { SHORTEST_SECRET = 6, SHORTEST_SECRET_IN_PATH = 16, TELLING_SIZE = 8, LONGEST_ECHO = 512 };

static const char *authority_of(const char *url) {
    return strstr(url, "://") + strlen("://");
}

static const char *path_of(const char *url) {
    return authority_of(url) + strcspn(authority_of(url), "/?#");
}

/* The first of either kind, or NULL. */
static const char *find_placeholder(const char *text) {
    while ((text = strchr(text, '{')) && !starts_with(text, PLACEHOLDER) &&
           !starts_with(text, PATH_PLACEHOLDER))
        text++;
    return text;
}

/* Unlike RFC 6570's {+key}, this keeps only the slashes: a ?, # or % stays part of the key. */
static void encode_path(struct buffer *url, covey_bytes key) {
    const char *at = key.data;
    const char *end = at + key.size;
    for (const char *slash; (slash = memchr(at, '/', (size_t)(end - at))); at = slash + 1) {
        percent_encode(url, bytes_of(at, (size_t)(slash - at)));
        buffer_append(url, "/", 1);
    }
    percent_encode(url, bytes_of(at, (size_t)(end - at)));
}

static void fill(struct buffer *url, const char *template, covey_bytes key) {
    for (const char *placeholder; (placeholder = find_placeholder(template));) {
        buffer_append(url, template, (size_t)(placeholder - template));
        if (starts_with(placeholder, PATH_PLACEHOLDER))
            encode_path(url, key);
        else
            percent_encode(url, key);
        template = strchr(placeholder, '}') + 1;
    }
    buffer_print(url, "%s", template);
}

/* Decodes in place until no escape is left, as a chain of proxies might. Returns the new size. */
static size_t decode_fully(char *text) {
    size_t size = 0;
    for (const char *at = text; *at; at++) {
        text[size++] = *at;
        while (size >= 3 && text[size - 3] == '%' && isxdigit((uint8_t)text[size - 2]) &&
               isxdigit((uint8_t)text[size - 1])) {
            char digits[] = {text[size - 2], text[size - 1], '\0'};
            size -= 2;
            text[size - 1] = (char)strtol(digits, NULL, 16);
        }
    }
    return size;
}

/* Servers drop what follows a ; in a segment, or a ?, # or NUL once it is decoded. Some also drop
 * the white space at its end. `segment` has a NUL somewhere after it. */
static bool is_dot_segment(const char *segment, size_t size) {
    size_t dots = strspn(segment, ".");
    size_t end = dots + strspn(segment + dots, " \t\r\n");
    return (dots == 1 && end == size) ||
           (dots == 2 && (end == size || strchr(";?#", segment[end])));
}

/* Encoding is not enough: nginx, for one, decodes %2F and %2E before it resolves "..", and others
 * take a backslash for a slash. So the path is judged as any such server would see it. */
static covey_status find_dot_segment(const char *url, bool *found, covey_error *error) {
    char *path = strndup(path_of(url), strcspn(path_of(url), "?"));
    if (!path)
        return FAIL_MEMORY(error);
    size_t size = decode_fully(path);
    path[size] = '\0';
    *found = false;
    for (size_t start = 0, end = 0; end <= size && !*found; end++) {
        if (end < size && path[end] != '/' && path[end] != '\\')
            continue;
        *found = is_dot_segment(path + start, end - start);
        start = end + 1;
    }
    free(path);
    return COVEY_OK;
}

covey_status http_check_template(const char *template, covey_error *error) {
    if (!starts_with(template, "http://") && !starts_with(template, "https://"))
        return FAIL(error, COVEY_BAD_REQUEST, "url must start with http:// or https://");
    const char *path = path_of(template);
    const char *placeholder = find_placeholder(template);
    if (!placeholder || placeholder < path || strchr(path, '#'))
        return FAIL(error, COVEY_BAD_REQUEST,
                    "url must have " PLACEHOLDER " or " PATH_PLACEHOLDER
                    " in its path or query, not before, and no #, as in "
                    "http://host/item/" PLACEHOLDER);
    bool has_dots;
    covey_status status = find_dot_segment(template, &has_dots, error);
    if (status == COVEY_OK && has_dots)
        return FAIL(error, COVEY_BAD_REQUEST, "url cannot have . or .. in its path");
    return status;
}

covey_status http_fill_template(struct buffer *url, const char *template, covey_bytes key,
                                covey_error *error) {
    buffer_reset(url);
    fill(url, template, key);
    if (url->failed)
        return FAIL_MEMORY(error);
    bool has_dots;
    covey_status status = find_dot_segment(url->data, &has_dots, error);
    if (status == COVEY_OK && has_dots)
        return FAIL(error, COVEY_SOURCE_ERROR,
                    "the key %s is not sent: a . or .. in it could lead outside the URL's path",
                    quote(key).text);
    return status;
}

void http_root_url(struct buffer *url, const char *template) {
    buffer_reset(url);
    buffer_print(url, "%.*s/", (int)(path_of(template) - template), template);
}

long http_port_of(const char *url) {
    CURLU *parsed = curl_url();
    char *text = NULL;
    if (parsed && curl_url_set(parsed, CURLUPART_URL, url, 0) == CURLUE_OK)
        curl_url_get(parsed, CURLUPART_PORT, &text, CURLU_DEFAULT_PORT);
    long port = text ? strtol(text, NULL, 10) : 0;
    curl_free(text);
    curl_url_cleanup(parsed);
    return port;
}

static bool same_part(CURLU *a, CURLU *b, CURLUPart part) {
    char *first = NULL;
    char *second = NULL;
    bool same = curl_url_get(a, part, &first, CURLU_DEFAULT_PORT) == CURLUE_OK &&
                curl_url_get(b, part, &second, CURLU_DEFAULT_PORT) == CURLUE_OK &&
                strcasecmp(first, second) == 0;
    curl_free(first);
    curl_free(second);
    return same;
}

bool http_same_origin(const char *first, const char *second) {
    CURLU *a = curl_url();
    CURLU *b = curl_url();
    bool same = a && b && curl_url_set(a, CURLUPART_URL, first, 0) == CURLUE_OK &&
                curl_url_set(b, CURLUPART_URL, second, 0) == CURLUE_OK &&
                same_part(a, b, CURLUPART_SCHEME) && same_part(a, b, CURLUPART_HOST) &&
                same_part(a, b, CURLUPART_PORT);
    curl_url_cleanup(a);
    curl_url_cleanup(b);
    return same;
}

/* The letters and digits of a text, which stay the same under most ways of escaping it. */
struct letters {
    char text[LONGEST_ECHO + 1];
};

static struct letters letters_of(covey_bytes text) {
    struct letters letters = {""};
    bytes_copy(letters.text, bytes_of(text.data, LESSER(text.size, LONGEST_ECHO)));
    for (size_t i = 0; i < LESSER(text.size, LONGEST_ECHO); i++) {
        if (!letters.text[i])
            letters.text[i] = ' ';
    }
    size_t size = 0;
    for (size_t i = 0, decoded = decode_fully(letters.text); i < decoded; i++) {
        if (isalnum((uint8_t)letters.text[i]))
            letters.text[size++] = letters.text[i];
    }
    letters.text[size] = '\0';
    return letters;
}

/* A word before = is a parameter's name, unless the = only pads it. */
static bool echoes_a_word(const char *at, const char *end, size_t shortest,
                          const struct letters *echo) {
    for (size_t size; at < end; at += size + 1) {
        size = LESSER(strcspn(at, " :;,=&?@"), (size_t)(end - at));
        bool is_name = at[size] == '=' && !strchr("=& ;", at[size + 1]);
        struct letters word = letters_of(bytes_of(at, size));
        size_t length = strlen(word.text);
        size_t piece = LESSER(length, TELLING_SIZE);
        for (size_t i = 0; !is_name && size >= shortest && piece > 0 && i + piece <= length; i++) {
            if (memmem(echo->text, strlen(echo->text), word.text + i, piece))
                return true;
        }
    }
    return false;
}

bool http_echoes_secret(const struct source_settings *settings, covey_bytes text) {
    struct letters echo = letters_of(text);
    const char *authority = authority_of(settings->url);
    const char *path = path_of(settings->url);
    const char *query = path + strcspn(path, "?");
    const char *host = memrchr(authority, '@', (size_t)(path - authority));
    bool echoes = echoes_a_word(query, query + strlen(query), SHORTEST_SECRET, &echo) ||
                  (host && (strcasestr(echo.text, "Basic") ||
                            echoes_a_word(authority, host, SHORTEST_SECRET, &echo)));
    for (const char *at = path, *end; at < query && !echoes; at = end + 1) {
        end = at + strcspn(at, "/?");
        echoes = echoes_a_word(at, end, SHORTEST_SECRET_IN_PATH, &echo);
    }
    for (size_t i = 0; i < settings->headers.count && !echoes; i++) {
        const char *value = strchr(settings->headers.items[i], ':');
        echoes = echoes_a_word(value, value + strlen(value), SHORTEST_SECRET, &echo);
    }
    return echoes;
}
