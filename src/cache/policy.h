/* How much a group keeps and for how long. docs/configuration.md explains each field. */
#ifndef COVEY_CACHE_POLICY_H
#define COVEY_CACHE_POLICY_H

#include "base/bytes.h"
#include "base/clock.h"
#include "store/eviction.h"

#include <covey/config.h>
#include <stdbool.h>

struct policy {
    uint64_t memory;
    uint64_t max_entries; /* 0: no limit */
    uint64_t max_value;
    enum eviction eviction;
    micros ttl;        /* NEVER: no expiry */
    double ttl_jitter; /* from 0 to 1 */
    micros negative_ttl;
    micros stale_while_revalidate;
    micros stale_if_error;
    micros stale_wait; /* 0 or NEVER: until the read's deadline */
    micros hot_lease;
    micros near_lease; /* 0: clients keep no copies */
};

/* How long a value is of use after it expires. */
static inline micros policy_grace(const struct policy *policy) {
    return GREATER(policy->stale_while_revalidate, policy->stale_if_error);
}

struct group_settings {
    struct policy policy;
    bool has_source;
    covey_eviction_callback *on_eviction;
    void *eviction_context;
};

#endif
