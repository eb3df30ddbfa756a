/* Comparing settings by the option table, so that a new setting cannot be left out. */
#include "config/options.h"

#include "base/bytes.h"

static bool same_text(const char *a, const char *b) {
    return a && b ? strcmp(a, b) == 0 : a == b;
}

static bool same_list(const struct text_list *a, const struct text_list *b) {
    bool same = a->count == b->count;
    for (size_t i = 0; same && i < a->count; i++)
        same = same_text(a->items[i], b->items[i]);
    return same;
}

static bool same_section(const struct section *section, const void *a, const void *b);

static bool same_option(const struct option *option, const void *a, const void *b) {
    switch (option->type) {
    case OPTION_COUNT:
    case OPTION_CHOICE:
        return memcmp(a, b, sizeof(unsigned)) == 0;
    case OPTION_BIG_COUNT:
    case OPTION_SIZE:
    case OPTION_RATE:
    case OPTION_DURATION:
    case OPTION_LIFETIME:
    case OPTION_PERCENTAGE:
        return memcmp(a, b, sizeof(uint64_t)) == 0;
    case OPTION_WORD:
    case OPTION_TEXT:
    case OPTION_PATH:
    case OPTION_ADDRESS:
    case OPTION_ENDPOINT:
        return same_text(*(const char *const *)a, *(const char *const *)b);
    case OPTION_ENDPOINTS:
    case OPTION_PATHS:
    case OPTION_URLS:
    case OPTION_HEADERS:
        return same_list(a, b);
    case OPTION_SECTION:
        return same_section(option->section, a, b);
    case OPTION_NODES:
    case OPTION_GROUPS:
        break;
    }
    return false;
}

static bool same_section(const struct section *section, const void *a, const void *b) {
    for (const struct option *at = section->options; at < section->options + section->count; at++) {
        if (!same_option(at, (const char *)a + at->offset, (const char *)b + at->offset))
            return false;
    }
    return true;
}

bool config_same_source(const struct source_settings *a, const struct source_settings *b) {
    return same_section(&source_section, a, b) && a->getter == b->getter &&
           a->getter_context == b->getter_context &&
           memcmp(&a->credentials, &b->credentials, sizeof a->credentials) == 0;
}

const char *config_needs_restart(const covey_config *running, const struct node_config *self,
                                 const covey_config *next, const struct node_config *next_self) {
    if (!same_text(self->endpoint, next_self->endpoint) || !same_text(self->bind, next_self->bind))
        return "this node's endpoint";
    if (!same_text(config_http_address(running, self), config_http_address(next, next_self)))
        return "this node's http address";
    if (!same_text(running->cluster, next->cluster))
        return "the cluster's name";
    if (!same_text(running->security.pair.public.text, next->security.pair.public.text))
        return "the cluster's key";
    if (!running->gateway.tls_cert != !next->gateway.tls_cert)
        return "whether the gateway uses TLS";
    if (!same_option(option_find(&top_section, "discovery"), &running->discovery, &next->discovery))
        return "discovery";
    if (config_discovers(next) && running->ring_points != next->ring_points)
        return "ring_points, with discovery,";
    return running->workers != next->workers ? "workers" : NULL;
}
