#include "source/http_validator.h"

#include "base/bytes.h"
#include "base/hash.h"
#include "source/http_fields.h"
#include "store/entry.h"

#include <inttypes.h>
#include <stdio.h>

/* A 304 for a date only says that the resource is no newer. A rollback may have made it older. */
enum { MOST_USES_OF_DATE = 10 };

static uint64_t hash_request(const struct source_settings *settings, const char *url) {
    uint64_t hash = hash_bytes(covey_text(url), 0);
    for (size_t i = 0; i < settings->headers.count; i++)
        hash = hash_bytes(covey_text(settings->headers.items[i]), hash);
    return hash;
}

/* With a condition in the config, a 304 might be the answer to that one. */
static bool has_own_condition(const struct source_settings *settings) {
    for (size_t i = 0; i < settings->headers.count; i++) {
        if (starts_with_ignoring_case(settings->headers.items[i], "If-"))
            return true;
    }
    return false;
}

static bool can_be_sent(covey_bytes text) {
    for (size_t i = 0; i < text.size; i++) {
        uint8_t byte = ((const uint8_t *)text.data)[i];
        if (byte < ' ' || byte == 0x7f)
            return false;
    }
    return text.size > 0 && text.size <= LONGEST_VALIDATOR && !bytes_are(text, "*");
}

/* A resource that was modified in the second of the response may change again within it. Its date
 * would then confirm the old value for ever, and so would a tag made of that date, as nginx's is.
 */
static bool may_change_unseen(covey_bytes text, bool is_date,
                              const struct http_response *response) {
    int64_t date = response_date(response);
    int64_t modified;
    if (!field_parse_date(field_first(response_fields(response), "last-modified"), date, &modified))
        return is_date;
    char hex[24];
    int size = snprintf(hex, sizeof hex, "%" PRIx64, modified);
    return modified >= date && (is_date || memmem(text.data, text.size, hex, (size_t)size));
}

struct validator validator_of_response(const struct http_response *response,
                                       const struct source_settings *settings, const char *url) {
    struct validator validator = {0};
    covey_bytes text = field_first(response_fields(response), "etag");
    validator.is_date = !can_be_sent(text);
    if (validator.is_date)
        text = field_first(response_fields(response), "last-modified");
    if (!can_be_sent(text) || may_change_unseen(text, validator.is_date, response) ||
        has_own_condition(settings))
        return validator;
    validator.request = hash_request(settings, url);
    validator.size = (uint8_t)bytes_copy(validator.text, text).size;
    return validator;
}

struct validator validator_of_entry(const covey_value *entry,
                                    const struct source_settings *settings, const char *url) {
    struct validator validator = {0};
    if (!entry)
        return validator;
    bytes_copy(&validator, entry_validator(entry));
    bool is_spent = validator.is_date && ++validator.uses > MOST_USES_OF_DATE;
    return validator.request == hash_request(settings, url) && !is_spent ? validator
                                                                         : (struct validator){0};
}

covey_bytes validator_bytes(const struct validator *validator) {
    return bytes_of(validator,
                    validator->size ? offsetof(struct validator, text) + validator->size : 0);
}

struct condition validator_condition(const struct validator *validator) {
    struct condition condition = {""};
    if (validator->size > 0)
        snprintf(condition.text, sizeof condition.text, "%s: %.*s",
                 validator->is_date ? "If-Modified-Since" : "If-None-Match", (int)validator->size,
                 validator->text);
    return condition;
}

/* nginx, for one, makes a tag weak when it compresses the body, but not in a 304. */
static covey_bytes without_weak_mark(covey_bytes tag) {
    bool is_weak = tag.size >= 2 && memcmp(tag.data, "W/", 2) == 0;
    return is_weak ? bytes_of((const char *)tag.data + 2, tag.size - 2) : tag;
}

bool validator_is_confirmed(const struct validator *validator,
                            const struct http_response *response) {
    covey_bytes named =
        field_first(response_fields(response), validator->is_date ? "last-modified" : "etag");
    return named.size == 0 ||
           bytes_equal(without_weak_mark(named),
                       without_weak_mark(bytes_of(validator->text, validator->size)));
}
