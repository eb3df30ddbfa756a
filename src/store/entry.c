#include "store/entry.h"

#include "store/arena.h"

#include <stdlib.h>

enum { HEADROOM = 24 }; /* the head of a reply has at most 18 bytes */

static size_t size_with(size_t payload) {
    return GREATER(offsetof(covey_value, bytes) + payload, sizeof(covey_value));
}

covey_value *entry_new_in(struct arena *arena, covey_bytes key, covey_bytes value,
                          covey_bytes validator) {
    size_t payload = key.size + value.size + validator.size;
    uint8_t headroom = arena && payload >= LARGE_ENTRY ? HEADROOM : 0;
    size_t size = size_with(headroom + payload);
    covey_value *entry = headroom ? arena_allocate(arena, size) : malloc(size);
    if (!entry)
        return NULL;
    *entry = (covey_value){.lifetime.expires = NEVER,
                           .references = 1,
                           .value_size = (uint32_t)value.size,
                           .key_size = (uint16_t)key.size,
                           .validator_size = (uint16_t)validator.size,
                           .headroom = headroom};
    bytes_copy(entry->bytes, key);
    bytes_copy(entry->bytes + key.size + headroom, value);
    bytes_copy(entry->bytes + key.size + headroom + value.size, validator);
    return entry;
}

covey_value *entry_new(covey_bytes key, covey_bytes value) {
    return entry_new_in(NULL, key, value, bytes_of(NULL, 0));
}

void *entry_add_head(covey_value *entry, covey_bytes head) {
    if (head.size > entry->headroom || atomic_exchange(&entry->headroom_is_taken, true))
        return NULL;
    char *start = entry_retain(entry)->bytes + entry->key_size + entry->headroom - head.size;
    bytes_copy(start, head);
    return start;
}

void entry_drop_head(covey_value *entry) {
    entry->headroom_is_taken = false;
    covey_value_release(entry);
}

/* jemalloc's size classes: steps of 16 bytes, then four to each doubling. Asking the allocator
 * would make eviction depend on the heap's history, and a simulation could not be replayed. */
size_t allocation_cost(size_t size) {
    size_t step = size <= 128 ? 16 : (size_t)1 << (61 - __builtin_clzll(size - 1));
    return (size + step - 1) & ~(step - 1);
}

size_t entry_cost(const covey_value *entry) {
    size_t size = size_with(entry->headroom + entry_payload(entry));
    return entry->headroom ? size + BLOCK_OVERHEAD : allocation_cost(size);
}

const void *covey_value_data(const covey_value *value) {
    return entry_value(value).data;
}

size_t covey_value_size(const covey_value *value) {
    return value->value_size;
}

void covey_value_release(covey_value *value) {
    /* Most entries have one holder, who needs no atomic write to find that out. */
    if (!value || (atomic_load_explicit(&value->references, memory_order_acquire) > 1 &&
                   atomic_fetch_sub_explicit(&value->references, 1, memory_order_acq_rel) > 1))
        return;
    if (value->headroom)
        arena_free(value);
    else
        free(value);
}
