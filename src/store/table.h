/* A shard's index of entries. It grows and shrinks one bucket at a time (linear hashing), and its
 * buckets are in segments, so no request waits for a rehash or a large copy. It holds no memory
 * while it is empty of buckets.
 *
 * Private to src/store. */
#ifndef COVEY_STORE_TABLE_H
#define COVEY_STORE_TABLE_H

#include "store/heap.h"

enum { SEGMENT_BUCKETS = 4096 };

struct table {
    struct heap *heap; /* that the entries are in; shard.c sets it and the seed */
    uint64_t seed;     /* of their hashes */
    heap_ref **segments;
    uint32_t size; /* buckets in use */
    uint32_t mask; /* the least power of two that is at least `size`, less one */
    uint32_t capacity;
    uint32_t count;
};

static inline heap_ref *table_bucket_at(const struct table *table, uint32_t index) {
    return &table->segments[index / SEGMENT_BUCKETS][index % SEGMENT_BUCKETS];
}

/* The table must have buckets. */
static inline heap_ref *table_bucket(const struct table *table, uint64_t hash) {
    uint32_t index = (uint32_t)hash & table->mask;
    return table_bucket_at(table, index < table->size ? index : index & (table->mask >> 1));
}

/* 0 if it is not there. */
static inline heap_ref table_find(const struct table *table, uint64_t hash, covey_bytes key) {
    heap_ref ref = table->count ? *table_bucket(table, hash) : 0;
    while (ref && !bytes_equal(stored_key(heap_at(table->heap, ref)), key))
        ref = heap_at(table->heap, ref)->chain;
    return ref;
}

uint64_t table_hash_of(const struct table *table, const struct stored *stored);

/* Sees that there are buckets, which table_add needs. False when out of memory. */
bool table_reserve(struct table *table);
/* Growing moves entries only to the last bucket, so a scan from the first bucket up misses none. */
void table_add(struct table *table, uint64_t hash, heap_ref ref);
void table_remove(struct table *table, uint64_t hash, heap_ref ref);
/* For an entry that has moved. */
void table_relink(struct table *table, uint64_t hash, heap_ref from, heap_ref to);

/* Removes up to `most` spare buckets. True if more are spare. Do not call it during a scan, which
 * would then miss entries. */
bool table_shrink(struct table *table, unsigned most);

/* Leaves it empty. */
void table_free(struct table *table);

#endif
