/* A shard's index of entries. A bucket has a byte of each of its keys' hashes, so a lookup as a
 * rule touches the bucket and the entry and nothing else. The table grows and shrinks one bucket at
 * a time (linear hashing), so no request waits for a rehash.
 *
 * Private to src/store. */
#ifndef COVEY_STORE_TABLE_H
#define COVEY_STORE_TABLE_H

#include "store/buckets.h"
#include "store/heap.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

struct table {
    struct heap *heap; /* that the entries are in; shard.c sets it, and store.c the seed */
    struct buckets main;
    struct buckets overflow;
    uint32_t mask; /* the least power of two that is at least `main.count`, less one */
    uint32_t count;
    uint64_t seed; /* of the hashes */
};

/* The table must have buckets. */
static inline struct bucket *table_bucket(const struct table *table, uint64_t hash) {
    uint32_t index = (uint32_t)hash & table->mask;
    return buckets_at(&table->main, index < table->main.count ? index : index & (table->mask >> 1));
}

/* The bucket that continues it, or NULL. */
static inline struct bucket *table_next(const struct table *table, const struct bucket *bucket) {
    return bucket->next < CHAIN_END ? buckets_at(&table->overflow, bucket->next) : NULL;
}

static inline uint8_t tag_of(uint64_t hash) {
    uint8_t tag = (uint8_t)(hash >> 32);
    return tag ? tag : 1;
}

/* A bit for each slot that has that tag. */
static inline unsigned bucket_match(const struct bucket *bucket, uint8_t tag) {
    unsigned slots = 0;
#ifdef __SSE2__
    __m128i tags = _mm_load_si128((const __m128i *)(const void *)bucket);
    slots = (unsigned)_mm_movemask_epi8(_mm_cmpeq_epi8(tags, _mm_set1_epi8((char)tag)));
#else
    for (int slot = 0; slot < BUCKET_SLOTS; slot++)
        slots |= (unsigned)(bucket->tags[slot] == tag) << slot;
#endif
    return slots & ((1U << BUCKET_SLOTS) - 1);
}

/* 0 if it is not there. */
static inline heap_ref table_find(const struct table *table, uint64_t hash, covey_bytes key) {
    const struct bucket *bucket = table->count ? table_bucket(table, hash) : NULL;
    for (; bucket; bucket = table_next(table, bucket)) {
        for (unsigned slots = bucket_match(bucket, tag_of(hash)); slots; slots &= slots - 1) {
            heap_ref ref = bucket->refs[__builtin_ctz(slots)];
            if (bytes_equal(stored_key(heap_at(table->heap, ref)), key))
                return ref;
        }
    }
    return 0;
}

uint64_t table_hash_of(const struct table *table, const struct stored *stored);

/* Makes room for the next table_add. False when out of memory. */
bool table_reserve(struct table *table);
/* Growing moves entries only to the last bucket, so a scan from the first bucket up misses none. */
void table_add(struct table *table, uint64_t hash, heap_ref ref);
void table_remove(struct table *table, uint64_t hash, heap_ref ref);
/* For an entry that has moved. */
void table_relink(struct table *table, uint64_t hash, heap_ref from, heap_ref to);

/* Shows each entry of one of the main buckets to `visit`, which may remove it. */
void table_visit(struct table *table, uint32_t index, void (*visit)(void *context, heap_ref ref),
                 void *context);

/* Removes up to `most` spare buckets. True if more may be spare. A scan that is under way may then
 * miss entries. */
bool table_shrink(struct table *table, unsigned most);

/* Frees a page's worth of the table and its heap. After that, they are of use only for more such
 * calls. False once nothing is left. */
bool table_destroy_step(struct table *table);

#endif
