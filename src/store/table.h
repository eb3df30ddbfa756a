/* A shard's index of entries. It grows and shrinks one bucket at a time (linear hashing), so no
 * request waits for a rehash. A zeroed table is empty. It holds no references.
 *
 * Private to src/store. */
#ifndef COVEY_STORE_TABLE_H
#define COVEY_STORE_TABLE_H

#include "store/entry.h"

struct table {
    covey_value **buckets;
    uint32_t size; /* buckets in use */
    uint32_t mask; /* the least power of two that is at least `size`, less one */
    uint32_t capacity;
    uint32_t count;
};

/* The table must have buckets. */
static inline covey_value **table_bucket(const struct table *table, uint64_t hash) {
    uint32_t index = (uint32_t)hash & table->mask;
    return &table->buckets[index < table->size ? index : index & (table->mask >> 1)];
}

static inline covey_value *table_find(const struct table *table, uint64_t hash, covey_bytes key) {
    covey_value *entry = table->count ? *table_bucket(table, hash) : NULL;
    while (entry && !bytes_equal(entry_key(entry), key))
        entry = entry->chain;
    return entry;
}

/* False only if the first buckets cannot be allocated. Growing moves entries only to the last
 * bucket, so a scan from the first bucket up misses none. `seed` is the one behind `hash`. */
bool table_add(struct table *table, uint64_t hash, covey_value *entry, uint64_t seed);
void table_remove(struct table *table, uint64_t hash, covey_value *entry);

/* Removes up to `most` spare buckets. True if more are spare. Do not call it during a scan, which
 * would then miss entries. */
bool table_shrink(struct table *table, unsigned most);

void table_free(struct table *table);

#endif
