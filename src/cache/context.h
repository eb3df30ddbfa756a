/* What all the groups of one cache share. Private to src/cache. */
#ifndef COVEY_CACHE_CONTEXT_H
#define COVEY_CACHE_CONTEXT_H

#include "cache/host.h"
#include "cache/peers.h"

struct cache_context {
    /* Set by cache.c before any read. */
    struct cache_host host;
    struct cache_peers peers;
    unsigned stripe_count;
    uint64_t seed;
    uint64_t first_version;
    struct client_leases *client_leases;

    atomic_uint_least64_t groups_digest; /* group.c */
    atomic_uint_least64_t tokens_given;  /* claim.c */
    atomic_bool stopping;                /* set by cache.c */
    _Atomic(micros) alarm;               /* cache_tick sets it, and the functions below lower it */
    atomic_bool cleanup_due; /* a store has work that should not wait for the next upkeep */
};

/* Brings the alarm forward to `when`. True if it was later. */
static inline bool context_lower_alarm(struct cache_context *context, micros when) {
    micros alarm = context->alarm;
    while (when < alarm) {
        if (atomic_compare_exchange_weak(&context->alarm, &alarm, when))
            return true;
    }
    return false;
}

/* The same, for any thread but the one that ticks, which may have to be woken. */
static inline void context_wake_by(struct cache_context *context, micros when) {
    if (context_lower_alarm(context, when))
        context->host.wake(context->host.context);
}

static inline void context_clean_up_soon(struct cache_context *context, micros when) {
    context->cleanup_due = true;
    context_wake_by(context, when);
}

#endif
