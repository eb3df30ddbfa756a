/* The table grows beyond five entries to four buckets, and shrinks below five to six. The first
 * segment doubles until it is whole, and the others are whole from the start. */
#include "store/table.h"

#include "base/hash.h"
#include "store/arena.h"

#include <stdlib.h>

enum { LEAST_BUCKETS = 8 };

uint64_t table_hash_of(const struct table *table, const struct stored *stored) {
    return hash_bytes(stored_key(stored), table->seed);
}

static heap_ref *segment_new(const struct table *table, uint32_t buckets) {
    return arena_allocate(table->heap->arena, buckets * sizeof(heap_ref));
}

static bool resize_first_segment(struct table *table, uint32_t capacity) {
    heap_ref *segment = segment_new(table, capacity);
    if (!segment)
        return false;
    memcpy(segment, table->segments[0], table->size * sizeof(heap_ref));
    arena_free(table->segments[0]);
    table->segments[0] = segment;
    table->capacity = capacity;
    return true;
}

static bool add_segment(struct table *table, uint32_t buckets) {
    size_t count = table->capacity / SEGMENT_BUCKETS;
    heap_ref **segments = realloc((void *)table->segments, (count + 1) * sizeof(heap_ref *));
    if (!segments)
        return false;
    table->segments = segments;
    segments[count] = segment_new(table, buckets);
    table->capacity += segments[count] ? buckets : 0;
    return segments[count] != NULL;
}

bool table_reserve(struct table *table) {
    if (table->size > 0)
        return true;
    if (!add_segment(table, LEAST_BUCKETS))
        return false;
    memset(table->segments[0], 0, LEAST_BUCKETS * sizeof(heap_ref));
    table->size = LEAST_BUCKETS;
    table->mask = LEAST_BUCKETS - 1;
    return true;
}

static void push(const struct table *table, heap_ref *bucket, heap_ref ref) {
    heap_at(table->heap, ref)->chain = *bucket;
    *bucket = ref;
}

/* Adds a bucket, which takes over half of an older bucket's hashes. */
static void split(struct table *table) {
    if (table->size == table->capacity &&
        !(table->size < SEGMENT_BUCKETS ? resize_first_segment(table, 2 * table->capacity)
                                        : add_segment(table, SEGMENT_BUCKETS)))
        return;
    if (table->size > table->mask)
        table->mask = table->mask * 2 + 1;
    heap_ref *older = table_bucket_at(table, table->size & (table->mask >> 1));
    heap_ref ref = *older;
    *older = *table_bucket_at(table, table->size++) = 0;
    for (heap_ref next; ref; ref = next) {
        const struct stored *stored = heap_at(table->heap, ref);
        next = stored->chain;
        push(table, table_bucket(table, table_hash_of(table, stored)), ref);
    }
}

void table_add(struct table *table, uint64_t hash, heap_ref ref) {
    push(table, table_bucket(table, hash), ref);
    if (++table->count > table->size + table->size / 4)
        split(table);
}

void table_relink(struct table *table, uint64_t hash, heap_ref from, heap_ref to) {
    heap_ref *bucket = table_bucket(table, hash);
    if (*bucket == from) {
        *bucket = to;
        return;
    }
    struct stored *before = heap_at(table->heap, *bucket);
    while (before->chain != from)
        before = heap_at(table->heap, before->chain);
    before->chain = to;
}

void table_remove(struct table *table, uint64_t hash, heap_ref ref) {
    table_relink(table, hash, ref, heap_at(table->heap, ref)->chain);
    table->count--;
}

static bool has_spare(const struct table *table) {
    return table->size > LEAST_BUCKETS && table->size > table->count + table->count / 5;
}

static void merge_last_bucket(struct table *table) {
    heap_ref ref = *table_bucket_at(table, --table->size);
    heap_ref *older = table_bucket_at(table, table->size & (table->mask >> 1));
    for (heap_ref next; ref; ref = next) {
        next = heap_at(table->heap, ref)->chain;
        push(table, older, ref);
    }
    if (table->size == (table->mask >> 1) + 1)
        table->mask >>= 1;
    if (table->size + SEGMENT_BUCKETS == table->capacity) {
        arena_free(table->segments[table->size / SEGMENT_BUCKETS]);
        table->capacity = table->size;
    } else if (table->size == table->capacity / 2) {
        resize_first_segment(table, table->size);
    }
}

bool table_shrink(struct table *table, unsigned most) {
    for (; most && has_spare(table); most--)
        merge_last_bucket(table);
    return has_spare(table);
}

void table_free(struct table *table) {
    for (uint32_t index = 0; index < table->capacity; index += SEGMENT_BUCKETS)
        arena_free(table->segments[index / SEGMENT_BUCKETS]);
    free((void *)table->segments);
    *table = (struct table){.seed = table->seed};
}
