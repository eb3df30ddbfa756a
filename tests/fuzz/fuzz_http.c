/* What an HTTP server sends, cut into lines and a body as libcurl would hand it over. */
#include "fuzz/fuzz.h"

#include "source/http_url.h"
#include "source/http_validator.h"

enum { MAX_VALUE = 64 };

#define URL "http://user:sesame@host/item/{key}?token=abc%2Fdefghi"

static void add_seed(struct corpus *corpus, covey_bytes text) {
    struct buffer seed = {0};
    buffer_append(&seed, text.data, text.size);
    corpus_add(corpus, &seed);
}

void fuzz_prepare(struct corpus *corpus) {
    static const char *const words[] = {"max-age=", "no-store", "must-understand", "identity"};
    for (size_t i = 0; i < COUNT_OF(words); i++)
        corpus_add_word(corpus, covey_text(words[i]));
    add_seed(corpus, LITERAL("HTTP/1.1 200 OK\nCache-Control: private=\"a, b\"; s-maxage=9\n"
                             " no-cache\nAge: 1.5\nETag: W/\"1\"\nContent-Length: 1\n\nv"));
    add_seed(corpus, LITERAL("HTTP/1.1 103 Hints\n\nHTTP/2 404\nVary: *\n"
                             "Date: Sun, 06 Nov 1994 08:49:37 GMT\n"
                             "Expires: Sunday, 06-Nov-94 08:49:37 GMT\n"
                             "Last-Modified: Sun Nov  6 08:49:37 1994\n\nno%20sesame"));
    add_seed(corpus, LITERAL("HTTP/2 204\nContent-Encoding: gzip\n\n" URL URL));
    add_seed(corpus, LITERAL("HTTP/2 200\nContent-Encoding: deflate\n\n\x78\x9c\x2b\3\0\0w\0w"));
    add_seed(corpus, LITERAL("HTTP/2 200\nContent-Encoding: gzip\nTransfer-Encoding: chunked\n\n"
                             "\x1f\x8b\x08\0\0\0\0\0\0\3\3\0\0\0\0\0\0\0\0\0"));
}

static void receive(struct http_response *response, covey_bytes input) {
    for (const char *end; !response->has_fields && (end = memchr(input.data, '\n', input.size));)
        response_add_line(response,
                          take_bytes(&input, (size_t)(end - (const char *)input.data) + 1));
    if (response->has_fields && input.size > 0)
        response_add_body(response, input);
    response_stamp(response);
}

static void check_rules(const struct http_response *response) {
    const struct source_settings settings = {.url = URL};
    struct validator validator = validator_of_response(response, &settings, URL);
    assert_null(strpbrk(validator_condition(&validator).text, "\r\n"));
    http_echoes_secret(&settings, buffer_bytes(&response->body));

    struct freshness freshness = FRESHNESS_AT_FIRST;
    covey_load load;
    load_init(&load, covey_text("key"), MAX_VALUE);
    cache_rules_update(&validator.rules, response);
    freshness_add(&freshness, &validator.rules, response);
    freshness_apply(&freshness, &load);
    assert_in_range(load.longest_ttl, 0, validator.rules.no_store ? 0 : NEVER);
}

void fuzz_try(covey_bytes input) {
    struct http_response response = {.max_value = MAX_VALUE, .requested_at = clock_now()};
    covey_error error;
    receive(&response, input);
    if (response_finish(&response, &error) != COVEY_OK) {
        check_error(&error, COVEY_SOURCE_ERROR);
    } else {
        assert_true(response.has_fields);
        if (response_is_value(&response) && !response.is_too_large)
            assert_in_range(response.body.size, 0, MAX_VALUE);
        check_rules(&response);
    }
    response_free(&response);
}
