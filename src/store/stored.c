#include "store/stored.h"

#include "store/free_space.h"

#include <assert.h>

static_assert(sizeof(struct stored) == 19, "the header must be packed");

enum { TABLE_SHARE = 8 }; /* see table.c */

static size_t sizes_before_key(unsigned form) {
    return sizeof(uint16_t) * (form == FORM_WITH_VALIDATOR ? 3 : form == FORM_LONG ? 2 : 0);
}

struct payload stored_long_payload(const struct stored *stored) {
    const covey_value *entry = stored_reference(stored);
    if (entry)
        return (struct payload){entry_key(entry), entry_value(entry), entry_validator(entry)};
    uint16_t sizes[3] = {0};
    memcpy(sizes, stored->bytes, 2 * sizeof *sizes);
    if (stored->key_size_or_form == FORM_WITH_VALIDATOR)
        memcpy(sizes, stored->bytes, sizeof sizes);
    const char *key = stored->bytes + sizes_before_key(stored->key_size_or_form);
    return (struct payload){
        {key, sizes[0]}, {key + sizes[0], sizes[1]}, {key + sizes[0] + sizes[1], sizes[2]}};
}

bool stored_has_value(const struct stored *stored, const covey_value *entry) {
    if (!entry || stored->absent)
        return !entry && stored->absent;
    return entry == stored_reference(stored) ||
           bytes_equal(stored_value(stored), entry_value(entry));
}

covey_value *stored_share(const struct stored *stored) {
    if (stored->key_size_or_form == FORM_REFERENCE)
        return entry_retain(stored_reference(stored));
    struct payload payload = stored_payload(stored);
    return entry_new_in(NULL, payload.key, payload.value, payload.validator);
}

void stored_set_expires(struct stored *stored, micros expires) {
    micros since_zero = GREATER(expires + STORED_ZERO_MS * MILLISECOND, 0);
    stored->expires = (uint64_t)LESSER(since_zero / MILLISECOND, STORED_NEVER_MS);
}

size_t stored_size(const struct stored *stored) {
    const char *end = stored->bytes + sizeof(covey_value *);
    if (stored->key_size_or_form != FORM_REFERENCE) {
        covey_bytes last = stored_validator(stored);
        end = (const char *)last.data + last.size;
    }
    return round_up((size_t)(end - (const char *)stored), HEAP_UNIT);
}

/* What goes into `key_size_or_form`. */
static unsigned form_for(const covey_value *entry) {
    if (entry_payload(entry) >= LARGE_ENTRY)
        return FORM_REFERENCE;
    if (entry->validator_size)
        return FORM_WITH_VALIDATOR;
    return entry->value_size > UINT8_MAX ? FORM_LONG : LESSER(entry->key_size, FORM_LONG);
}

size_t stored_size_for(const covey_value *entry) {
    unsigned form = form_for(entry);
    size_t size = form == FORM_REFERENCE ? sizeof(covey_value *)
                                         : sizes_before_key(form) + entry_payload(entry);
    return round_up(sizeof(struct stored) + size, HEAP_UNIT);
}

size_t stored_cost(const struct stored *stored) {
    const covey_value *entry = stored_reference(stored);
    return stored_size(stored) + TABLE_SHARE + (entry ? entry_cost(entry) : 0);
}

size_t stored_cost_for(const covey_value *entry) {
    return stored_size_for(entry) + TABLE_SHARE +
           (form_for(entry) == FORM_REFERENCE ? entry_cost(entry) : 0);
}

void stored_write(struct stored *stored, covey_value *entry) {
    unsigned form = form_for(entry);
    stored->key_size_or_form = (uint8_t)form;
    stored->value_size = (uint8_t)entry->value_size;
    stored->absent = entry->lifetime.absent;
    stored->has_group_ttl = entry->lifetime.has_group_ttl;
    stored->must_revalidate = entry->lifetime.must_revalidate;
    stored_set_expires(stored, entry->lifetime.expires);
    if (form == FORM_REFERENCE) {
        entry_retain(entry);
        memcpy(stored->bytes, (void *)&entry, sizeof(covey_value *));
        return;
    }
    uint16_t sizes[] = {entry->key_size, (uint16_t)entry->value_size, entry->validator_size};
    bytes_copy(stored->bytes, bytes_of(sizes, sizes_before_key(form)));
    /* A small entry has no headroom. */
    memcpy(stored->bytes + sizes_before_key(form), entry->bytes, entry_payload(entry));
}
