/* A key, its value and perhaps a validator, on their way into a store or out of one. They never
 * change once the entry is shared, and a reference may be held and released on any thread.
 *
 * A store copies a small entry in and out (see stored.h), and keeps a reference to a large one. */
#ifndef COVEY_STORE_ENTRY_H
#define COVEY_STORE_ENTRY_H

#include "base/bytes.h"
#include "store/lifetime.h"

#include <stdatomic.h>

/* An entry is large if its key, value and validator together have this many bytes. */
#define LARGE_ENTRY (32 * KIB)

struct arena;

struct covey_value {
    /* What a store is to keep it for. It is the business of whoever stores the entry, and says
     * nothing of one that has come out of a store. */
    struct lifetime lifetime;
    atomic_uint references;
    uint32_t value_size;
    uint16_t key_size;
    uint16_t validator_size;
    uint8_t headroom; /* only an entry in an arena has any */
    atomic_bool headroom_is_taken;
    char bytes[]; /* the key, the headroom, the value and the validator */
};

/* With one reference and no expiry. NULL when out of memory. The key may be empty; it has less than
 * 64 KiB and the value less than 4 GiB. */
covey_value *entry_new(covey_bytes key, covey_bytes value);

/* The same, for an entry that is meant for the store that has this arena, which may be NULL. The
 * validator is what the source needs to find out later whether the value still stands. That means
 * nothing to the store, and has less than 64 KiB. */
covey_value *entry_new_in(struct arena *arena, covey_bytes key, covey_bytes value,
                          covey_bytes validator);

static inline covey_value *entry_retain(covey_value *entry) {
    if (entry)
        atomic_fetch_add_explicit(&entry->references, 1, memory_order_relaxed);
    return entry;
}

static inline covey_bytes entry_key(const covey_value *entry) {
    return bytes_of(entry->bytes, entry->key_size);
}

static inline covey_bytes entry_value(const covey_value *entry) {
    return bytes_of(entry->bytes + entry->key_size + entry->headroom, entry->value_size);
}

/* Empty if there is none. */
static inline covey_bytes entry_validator(const covey_value *entry) {
    return bytes_of((const char *)entry_value(entry).data + entry->value_size,
                    entry->validator_size);
}

/* The bytes of the key, the value and the validator. */
static inline size_t entry_payload(const covey_value *entry) {
    return (size_t)entry->key_size + entry->value_size + entry->validator_size;
}

/* Puts `head` right before the value, so that the two can be sent as one frame without a copy, and
 * returns where it starts. The caller gets a reference, which entry_drop_head gives back. NULL if
 * there is no room, or another head is there. */
void *entry_add_head(covey_value *entry, covey_bytes head);
void entry_drop_head(covey_value *entry);

/* What an allocation of `size` bytes takes from malloc. */
size_t allocation_cost(size_t size);

/* The memory that the entry takes, which is more than a copy in a store does. */
size_t entry_cost(const covey_value *entry);

#endif
