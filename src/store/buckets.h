/* An array of a table's buckets. It lies in segments, so growing it never takes a large copy. A
 * zeroed array is empty, and holds no memory.
 *
 * Private to src/store. */
#ifndef COVEY_STORE_BUCKETS_H
#define COVEY_STORE_BUCKETS_H

#include "store/stored.h"

enum { BUCKET_SLOTS = 12, SEGMENT_BUCKETS = 128 };

#define CHAIN_END ((uint32_t)1 << 31)

/* It fills a cache line. */
struct bucket {
    uint8_t tags[BUCKET_SLOTS]; /* a byte of each key's hash; 0 in a free slot */
    uint32_t next; /* the overflow bucket that continues it, or CHAIN_END plus its main bucket */
    heap_ref refs[BUCKET_SLOTS];
};

struct buckets {
    char **segments; /* each has room to be aligned */
    uint32_t count;  /* the table writes this */
    uint32_t capacity;
};

static inline struct bucket *buckets_at(const struct buckets *buckets, uint32_t index) {
    char *segment = buckets->segments[index / SEGMENT_BUCKETS];
    segment += -(uintptr_t)segment % sizeof(struct bucket);
    return (struct bucket *)(void *)segment + index % SEGMENT_BUCKETS;
}

/* Makes room for one more, and may move the others. False when out of memory. */
bool buckets_reserve(struct buckets *buckets, struct arena *arena);
/* Gives back most of the spare room, and may move the buckets. */
void buckets_shrink(struct buckets *buckets, struct arena *arena);
/* Frees some segments. False once it has left the array empty. */
bool buckets_destroy_step(struct buckets *buckets);

#endif
