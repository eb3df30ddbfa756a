/* A key, its value and perhaps a validator, in one allocation. Those and their sizes never change
 * once the entry is shared, and a reference may be held and released on any thread. The other
 * fields belong to the shard that holds the entry and need its lock. */
#ifndef COVEY_STORE_ENTRY_H
#define COVEY_STORE_ENTRY_H

#include "base/bytes.h"
#include "base/clock.h"

#include <stdatomic.h>

/* The header has 44 bytes, so a 16-byte key with a 100-byte value fills a 160-byte allocation. */
struct covey_value {
    covey_value *chain; /* the next in its hash bucket */
    covey_value *newer;
    covey_value *older;
    atomic_uint references;
    uint32_t value_size;
    uint32_t touched;     /* the store's count of insertions when it last entered its queue */
    uint32_t expires_low; /* 40 bits of milliseconds; see entry_expires */
    uint8_t queue : 1;
    uint8_t uses : 2;
    uint8_t absent : 1; /* a cached not-found */
    uint8_t
        has_group_ttl : 1; /* its lifetime came from the group, and not from a set or a source */
    uint8_t must_revalidate : 1; /* it is never served once it has expired */
    uint8_t expires_high;        /* it parts the bits that need the lock from those that do not */
    uint16_t key_size : 15;
    uint16_t has_validator : 1;
    char bytes[]; /* the key and the value; with a validator, then its uint16_t size and itself */
};

/* With one reference and no expiry. NULL when out of memory. The key may be empty; it has at most
 * LIMIT_KEY bytes and the value less than 4 GiB. */
covey_value *entry_new(covey_bytes key, covey_bytes value);

/* The same, with what the source needs to find out later whether the value still stands. That
 * means nothing to the store, and has less than 64 KiB. An empty one takes no room. */
covey_value *entry_new_with_validator(covey_bytes key, covey_bytes value, covey_bytes validator);

static inline covey_value *entry_retain(covey_value *entry) {
    if (entry)
        atomic_fetch_add_explicit(&entry->references, 1, memory_order_relaxed);
    return entry;
}

static inline covey_bytes entry_key(const covey_value *entry) {
    return bytes_of(entry->bytes, entry->key_size);
}

static inline covey_bytes entry_value(const covey_value *entry) {
    return bytes_of(entry->bytes + entry->key_size, entry->value_size);
}

/* NULL is equal to NULL alone. */
static inline bool entry_values_equal(const covey_value *one, const covey_value *other) {
    return one && other ? bytes_equal(entry_value(one), entry_value(other)) : one == other;
}

/* Empty if there is none. */
covey_bytes entry_validator(const covey_value *entry);

#define ENTRY_NEVER_MS (((micros)1 << 40) - 1)
/* A stale entry from another node may have expired up to ten years before this clock began. */
#define ENTRY_ZERO_MS ((micros)3650 * 24 * 3600 * 1000)

static inline micros entry_expires(const covey_value *entry) {
    micros ms = (micros)entry->expires_high << 32 | entry->expires_low;
    return ms == ENTRY_NEVER_MS ? NEVER : (ms - ENTRY_ZERO_MS) * MILLISECOND;
}

/* Rounds down to a millisecond, so a lifetime never grows. */
void entry_set_expires(covey_value *entry, micros expires);

/* Whether a group's stale windows apply to it. */
static inline bool entry_may_be_stale(const covey_value *entry) {
    return !entry->absent && !entry->must_revalidate;
}

/* Whether it is fresh, or may be stale and is less than `window` past its expiry. */
static inline bool entry_can_be_served(const covey_value *entry, micros window, micros now) {
    return now < entry_expires(entry) + (entry_may_be_stale(entry) ? window : 0);
}

/* What an allocation of `size` bytes takes from the allocator. */
size_t allocation_cost(size_t size);

/* What the entry counts against a budget. */
static inline size_t entry_cost(const covey_value *entry) {
    size_t validator = entry->has_validator ? sizeof(uint16_t) + entry_validator(entry).size : 0;
    return allocation_cost(offsetof(covey_value, bytes) + entry->key_size + entry->value_size +
                           validator);
}

#endif
