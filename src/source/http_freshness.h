/* Whether and how long a response may be kept, by RFC 9111's rules for a shared cache.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_HTTP_FRESHNESS_H
#define COVEY_SOURCE_HTTP_FRESHNESS_H

#include "cache/load.h"
#include "source/http_response.h"

/* What Cache-Control and Expires say. It is kept with a validator, since a 304 need not repeat
 * them. Start with a zeroed one. */
struct cache_rules {
    int64_t expires; /* seconds since 1970 */
    int32_t max_age; /* or s-maxage; 0 with no-cache */
    bool has_expires;
    bool has_max_age;
    bool no_store;
    bool must_revalidate;
};

/* Takes in the response's fields. Each that it has replaces what that field said before. */
void cache_rules_update(struct cache_rules *rules, const struct http_response *response);

/* What the responses to one load allow together: the redirects, and then the answer. */
struct freshness {
    micros expires;       /* the earliest that any of them has named, or NEVER */
    bool has_group_ttl;   /* one of them has left its lifetime to the group */
    bool has_no_lifetime; /* one of them had expired before it was sent */
    bool no_store;
    bool must_revalidate;
    bool is_stale; /* in the Covey cluster that answered */
};

#define FRESHNESS_AT_FIRST ((struct freshness){.expires = NEVER})

void freshness_add(struct freshness *freshness, const struct cache_rules *rules,
                   const struct http_response *response);

/* Sets the load's lifetime. */
void freshness_apply(const struct freshness *freshness, covey_load *load);

#endif
