/* What is kept with a value so that the server can be asked whether it still stands (RFC 9111,
 * 4.3): its ETag, or else its Last-Modified.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_HTTP_VALIDATOR_H
#define COVEY_SOURCE_HTTP_VALIDATOR_H

#include "source/http_freshness.h"
#include "source/settings.h"

enum { LONGEST_VALIDATOR = 255 };

/* An entry holds this as it is, up to the end of the text. It never leaves the process. */
struct validator {
    /* A hash of the URL and the headers that it was asked for with. After a redirect or a reload
     * has changed those, the same tag could stand for another value. */
    uint64_t request;
    struct cache_rules rules;
    bool is_date;
    uint8_t uses; /* of a date */
    uint8_t size; /* of the text; 0 if there is no validator */
    char text[LONGEST_VALIDATOR];
};

/* Both give a validator of size 0 if there is none that may be used at `url`. */
struct validator validator_of_response(const struct http_response *response,
                                       const struct source_settings *settings, const char *url);
struct validator validator_of_entry(const covey_value *entry,
                                    const struct source_settings *settings, const char *url);

/* What the entry is to hold. It points into the validator. */
covey_bytes validator_bytes(const struct validator *validator);

/* The header that makes a request conditional; empty if there is no validator. */
struct condition {
    char text[sizeof "If-Modified-Since: " + LONGEST_VALIDATOR];
};
struct condition validator_condition(const struct validator *validator);

/* False if a 304 is about another version than the one that was asked about (4.3.4). */
bool validator_is_confirmed(const struct validator *validator,
                            const struct http_response *response);

#endif
