/* Section numbers are those of RFC 9111. Where it leaves a choice, a response that is unclear gets
 * the shorter lifetime.
 *
 * Section 3.5 keeps a response to a request with Authorization from other users. It is not applied:
 * the credentials are the node's own, and every reader's load would be the same request. For that
 * reason any Vary matches too, but for "*". */
#include "source/http_freshness.h"

#include "source/http_fields.h"

#define MOST_SECONDS INT32_MAX /* 1.2.2 */

struct directive {
    covey_bytes name;
    covey_bytes argument; /* without its quotes */
};

static struct directive directive_of(covey_bytes member) {
    const char *equals = memchr(member.data, '=', member.size);
    if (!equals) /* a slip */
        equals = memchr(member.data, ':', member.size);
    if (!equals)
        return (struct directive){member, covey_text("")};
    size_t name_size = (size_t)(equals - (const char *)member.data);
    covey_bytes argument = field_trim(bytes_of(equals + 1, member.size - name_size - 1));
    const char *text = argument.data;
    if (argument.size >= 2 && text[0] == '"' && text[argument.size - 1] == '"')
        argument = bytes_of(text + 1, argument.size - 2);
    return (struct directive){field_trim(bytes_of(member.data, name_size)), argument};
}

/* no-cache and private may name fields, and then apply only to those (5.2.2.4 and 5.2.2.7). The
 * only fields that are kept are the validators. */
static bool applies_to_what_is_kept(struct directive directive) {
    struct field_list names = {.line = directive.argument};
    bool names_any = false;
    for (covey_bytes name; field_list_next(&names, &name); names_any = true) {
        if (bytes_are_ignoring_case(name, "etag") || bytes_are_ignoring_case(name, "last-modified"))
            return true;
    }
    return !names_any;
}

struct cache_control {
    int64_t max_age; /* these two are -1 if they are not given */
    int64_t shared_max_age;
    bool no_cache;
    bool no_store;
    bool is_private;
    bool must_revalidate;
    bool must_understand;
};

static void take_least(struct directive directive, int64_t *least) {
    int64_t seconds = 0;
    field_parse_number(directive.argument, MOST_SECONDS, &seconds);
    *least = *least < 0 ? seconds : LESSER(*least, seconds);
}

static void take_directive(struct cache_control *control, struct directive directive) {
    covey_bytes name = directive.name;
    if (bytes_are_ignoring_case(name, "max-age"))
        take_least(directive, &control->max_age);
    else if (bytes_are_ignoring_case(name, "s-maxage"))
        take_least(directive, &control->shared_max_age);
    else if (bytes_are_ignoring_case(name, "no-cache"))
        control->no_cache |= applies_to_what_is_kept(directive);
    else if (bytes_are_ignoring_case(name, "private"))
        control->is_private |= applies_to_what_is_kept(directive);
    else if (bytes_are_ignoring_case(name, "no-store"))
        control->no_store = true;
    else if (bytes_are_ignoring_case(name, "must-revalidate") ||
             bytes_are_ignoring_case(name, "proxy-revalidate"))
        control->must_revalidate = true;
    else if (bytes_are_ignoring_case(name, "must-understand"))
        control->must_understand = true;
}

/* Of the statuses that can lead to an answer, these are the redirects that nobody has defined. */
static bool is_understood(int code) {
    return code != 305 && code != 306 && (code < 309 || code > 399);
}

static void read_cache_control(struct cache_rules *rules, const struct http_response *response) {
    struct cache_control control = {.max_age = -1, .shared_max_age = -1};
    /* "private; max-age=60" and "no-cache no-store" are common slips, whose meaning is plain. */
    struct field_list list = {
        .fields = response_fields(response), .name = "cache-control", .is_lenient = true};
    bool has_any = false;
    for (covey_bytes member; field_list_next(&list, &member); has_any = true)
        take_directive(&control, directive_of(member));
    if (!has_any)
        return;
    bool is_shared = control.shared_max_age >= 0;
    int64_t max_age = control.no_cache ? 0 : is_shared ? control.shared_max_age : control.max_age;
    rules->has_max_age = max_age >= 0;
    rules->max_age = (int32_t)max_age;
    rules->must_revalidate = control.must_revalidate || control.no_cache || is_shared; /* 4.2.4 */
    rules->no_store = control.is_private || list.has_open_quote ||
                      (control.must_understand ? !is_understood(response->code) /* 5.2.2.3 */
                                               : control.no_store);
}

static void read_expires(struct cache_rules *rules, const struct http_response *response) {
    covey_bytes fields = response_fields(response);
    bool is_first = true;
    for (covey_bytes value; field_next(&fields, "expires", &value); is_first = false) {
        int64_t date = 0; /* what is no date has passed (5.3) */
        field_parse_date(value, response->wall_time / SECOND, &date);
        rules->expires = is_first ? date : LESSER(rules->expires, date);
        rules->has_expires = true;
    }
}

static bool varies_on_anything(const struct http_response *response) {
    struct field_list list = {.fields = response_fields(response), .name = "vary"};
    for (covey_bytes member; field_list_next(&list, &member);) {
        if (bytes_are(member, "*"))
            return true;
    }
    return false;
}

void cache_rules_update(struct cache_rules *rules, const struct http_response *response) {
    read_cache_control(rules, response);
    read_expires(rules, response);
    rules->no_store |= varies_on_anything(response); /* no later request matches it (4.1) */
}

static micros declared_age(const struct http_response *response) {
    int64_t age = 0;
    field_parse_seconds(field_first(response_fields(response), "age"), MOST_SECONDS, &age);
    return age * SECOND;
}

/* 4.2.3. Date has whole seconds, so it is taken for the end of its second. Otherwise max-age=1
 * would last half a second on average. */
static micros age_of(const struct http_response *response) {
    micros apparent = response->wall_time - (response_date(response) + 1) * SECOND;
    micros delay = response->received_at - response->requested_at;
    return GREATER(apparent, declared_age(response) + delay);
}

/* 4.2.1 */
static micros lifetime_of(const struct cache_rules *rules, const struct http_response *response) {
    int64_t seconds =
        rules->has_max_age ? rules->max_age : rules->expires - response_date(response);
    return LESSER(seconds, MOST_SECONDS) * SECOND;
}

/* Whether Cache-Status (RFC 9211) has a member like "Covey; hit; ttl=-3", from a gateway. */
static bool has_stale_gateway(const struct http_response *response) {
    struct field_list list = {.fields = response_fields(response), .name = "cache-status"};
    for (covey_bytes member; field_list_next(&list, &member);) {
        if (bytes_are_ignoring_case(bytes_of(member.data, LESSER(member.size, strlen("covey;"))),
                                    "covey;") &&
            memmem(member.data, member.size, " ttl=-", strlen(" ttl=-")))
            return true;
    }
    return false;
}

void freshness_add(struct freshness *freshness, const struct cache_rules *rules,
                   const struct http_response *response) {
    if (rules->has_max_age || rules->has_expires) {
        micros lifetime = lifetime_of(rules, response);
        micros expires = response->received_at + lifetime - age_of(response);
        freshness->has_no_lifetime |= lifetime <= declared_age(response);
        freshness->expires = LESSER(freshness->expires, expires);
    } else if (response->code != 301 && response->code != 308) { /* those are for good */
        freshness->has_group_ttl = true;
    }
    freshness->no_store |= rules->no_store;
    freshness->must_revalidate |= rules->must_revalidate || rules->no_store;
    freshness->is_stale |= has_stale_gateway(response);
}

/* A value that has expired on its way is kept for an instant, and so for the stale windows. They
 * must not vanish just when the server is slow. */
void freshness_apply(const struct freshness *freshness, covey_load *load) {
    micros left = freshness->no_store || freshness->has_no_lifetime ? 0
                  : freshness->expires == NEVER                     ? NEVER
                                                : GREATER(freshness->expires - clock_now(), 1);
    load->ttl = freshness->has_group_ttl ? TTL_OF_GROUP : left;
    load->longest_ttl = left;
    load->must_revalidate = freshness->must_revalidate;
    load->stale = freshness->is_stale;
}
