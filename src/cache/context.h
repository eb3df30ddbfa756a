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
    _Atomic(micros) cleanup_at; /* likewise: for stores whose work should not wait for the upkeep */
};

/* Brings a time forward to `when`. True if it was later. */
static inline bool lower_time(_Atomic(micros) *time, micros when) {
    micros was = *time;
    while (when < was) {
        if (atomic_compare_exchange_weak(time, &was, when))
            return true;
    }
    return false;
}

static inline bool context_lower_alarm(struct cache_context *context, micros when) {
    return lower_time(&context->alarm, when);
}

/* The same, for any thread but the one that ticks, which may have to be woken. */
static inline void context_wake_by(struct cache_context *context, micros when) {
    if (context_lower_alarm(context, when))
        context->host.wake(context->host.context);
}

#endif
