/* An entry as it lies in a shard: a header of 19 bytes, and then the key, the value and the
 * validator, or for a large entry a reference to those.
 *
 * A pointer to one is good only while its shard is locked or being read, and until that shard next
 * gains or loses an entry. Whoever needs the value for longer calls stored_share. */
#ifndef COVEY_STORE_STORED_H
#define COVEY_STORE_STORED_H

#include "store/entry.h"

/* Where an entry is in its shard's heap. 0 stands for none. */
typedef uint32_t heap_ref;

enum { STAMP_BITS = 24, EXPIRY_BITS = 40 };

/* A key's size below these is that of an entry in the short form, whose value's size fits a byte
 * too. In the next two forms, `bytes` starts with two or three sizes, each a uint16_t. */
enum stored_form { FORM_LONG = 253, FORM_WITH_VALIDATOR, FORM_REFERENCE };

struct __attribute__((packed)) stored {
    uint8_t is_hole : 1; /* heap.c writes this and the next */
    uint8_t follows_hole : 1;
    uint8_t queue : 1; /* queue.c */
    uint8_t uses : 2;  /* eviction.c */
    uint8_t absent : 1;
    uint8_t has_group_ttl : 1;
    uint8_t must_revalidate : 1;
    uint8_t key_size_or_form;
    uint8_t value_size;
    heap_ref newer; /* queue.c writes these three */
    heap_ref older;
    uint64_t stamp : STAMP_BITS;
    uint64_t expires : EXPIRY_BITS;
    char bytes[];
};

struct payload {
    covey_bytes key;
    covey_bytes value;
    covey_bytes validator; /* empty if there is none */
};

/* The entry that it refers to, without a new reference; NULL unless it is a large one. */
static inline covey_value *stored_reference(const struct stored *stored) {
    covey_value *entry = NULL;
    if (stored->key_size_or_form == FORM_REFERENCE)
        memcpy((void *)&entry, stored->bytes, sizeof(covey_value *));
    return entry;
}

struct payload stored_long_payload(const struct stored *stored);

static inline struct payload stored_payload(const struct stored *stored) {
    size_t key_size = stored->key_size_or_form;
    if (key_size >= FORM_LONG)
        return stored_long_payload(stored);
    const char *value = stored->bytes + key_size;
    return (struct payload){
        {stored->bytes, key_size}, {value, stored->value_size}, {value + stored->value_size, 0}};
}

static inline covey_bytes stored_key(const struct stored *stored) {
    return stored_payload(stored).key;
}

static inline covey_bytes stored_value(const struct stored *stored) {
    return stored_payload(stored).value;
}

static inline covey_bytes stored_validator(const struct stored *stored) {
    return stored_payload(stored).validator;
}

/* Whether it has that entry's value. A not-found has that of NULL alone. */
bool stored_has_value(const struct stored *stored, const covey_value *entry);

/* A new reference to a large entry, or a copy of a small one. NULL when out of memory. */
covey_value *stored_share(const struct stored *stored);

/* An expiry is kept in milliseconds. A stale entry from another node may have expired up to ten
 * years before this clock began, which leaves 24 years after it. */
#define STORED_NEVER_MS (((micros)1 << EXPIRY_BITS) - 1)
#define STORED_ZERO_MS ((micros)3650 * 24 * 3600 * 1000)

static inline micros stored_expires(const struct stored *stored) {
    micros ms = (micros)stored->expires;
    return ms == STORED_NEVER_MS ? NEVER : (ms - STORED_ZERO_MS) * MILLISECOND;
}

/* Rounds down, so a lifetime never grows. */
void stored_set_expires(struct stored *stored, micros expires);

static inline struct lifetime stored_lifetime(const struct stored *stored) {
    return (struct lifetime){stored_expires(stored), stored->absent, stored->has_group_ttl,
                             stored->must_revalidate};
}

/* The rest is for src/store. */

enum { HEAP_UNIT = 2 }; /* every size in a heap is a multiple of it */

/* The bytes that it takes in the heap. */
size_t stored_size(const struct stored *stored);
size_t stored_size_for(const covey_value *entry);

/* What it counts against a budget. */
size_t stored_cost(const struct stored *stored);
size_t stored_cost_for(const covey_value *entry);

/* Writes the entry and its lifetime, and leaves the fields of the other files alone. For a large
 * entry it takes a reference, which whoever removes it must release. */
void stored_write(struct stored *stored, covey_value *entry);

#endif
