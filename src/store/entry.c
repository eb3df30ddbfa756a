#include "store/entry.h"

#include <stdlib.h>

covey_value *entry_new_with_validator(covey_bytes key, covey_bytes value, covey_bytes validator) {
    uint16_t validator_size = (uint16_t)validator.size;
    size_t size = offsetof(covey_value, bytes) + key.size + value.size +
                  (validator_size ? sizeof validator_size + validator_size : 0);
    covey_value *entry = malloc(GREATER(size, sizeof *entry));
    if (!entry)
        return NULL;
    memset(entry, 0, offsetof(covey_value, bytes));
    atomic_init(&entry->references, 1);
    entry->key_size = (uint16_t)key.size;
    entry->value_size = (uint32_t)value.size;
    entry_set_expires(entry, NEVER);
    bytes_copy(entry->bytes, key);
    bytes_copy(entry->bytes + key.size, value);
    if (validator_size) {
        char *end = entry->bytes + key.size + value.size;
        entry->has_validator = true;
        memcpy(end, &validator_size, sizeof validator_size);
        bytes_copy(end + sizeof validator_size, validator);
    }
    return entry;
}

covey_value *entry_new(covey_bytes key, covey_bytes value) {
    return entry_new_with_validator(key, value, bytes_of(NULL, 0));
}

covey_bytes entry_validator(const covey_value *entry) {
    if (!entry->has_validator)
        return bytes_of(NULL, 0);
    const char *end = entry->bytes + entry->key_size + entry->value_size;
    uint16_t size;
    memcpy(&size, end, sizeof size);
    return bytes_of(end + sizeof size, size);
}

void entry_set_expires(covey_value *entry, micros expires) {
    micros since_zero = GREATER(expires + ENTRY_ZERO_MS * MILLISECOND, 0);
    micros ms = LESSER(since_zero / MILLISECOND, ENTRY_NEVER_MS);
    entry->expires_low = (uint32_t)ms;
    entry->expires_high = (uint8_t)(ms >> 32);
}

/* jemalloc's size classes: steps of 16 bytes, then four to each doubling. Asking the allocator
 * would make eviction depend on the heap's history, and a simulation could not be replayed. */
size_t allocation_cost(size_t size) {
    size_t step = size <= 128 ? 16 : (size_t)1 << (61 - __builtin_clzll(size - 1));
    return (size + step - 1) & ~(step - 1);
}

const void *covey_value_data(const covey_value *value) {
    return entry_value(value).data;
}

size_t covey_value_size(const covey_value *value) {
    return value->value_size;
}

void covey_value_release(covey_value *value) {
    if (value && atomic_fetch_sub_explicit(&value->references, 1, memory_order_acq_rel) == 1)
        free(value);
}
