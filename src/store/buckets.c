/* The first segment doubles until it is whole, and the others are whole from the start. */
#include "store/buckets.h"

#include "store/arena.h"

#include <stdalign.h>
#include <stdlib.h>

enum { FREED_AT_ONCE = 8 };

static char *segment_new(struct arena *arena, uint32_t capacity) {
    return arena_allocate(arena, (capacity + 1) * sizeof(struct bucket) - alignof(max_align_t));
}

static bool resize_first_segment(struct buckets *buckets, struct arena *arena, uint32_t capacity) {
    char *segment = segment_new(arena, capacity);
    if (!segment)
        return false;
    memcpy(buckets_at(&(struct buckets){.segments = &segment}, 0), buckets_at(buckets, 0),
           buckets->count * sizeof(struct bucket));
    arena_free(buckets->segments[0]);
    buckets->segments[0] = segment;
    buckets->capacity = capacity;
    return true;
}

static bool add_segment(struct buckets *buckets, struct arena *arena, uint32_t capacity) {
    size_t count = buckets->capacity / SEGMENT_BUCKETS;
    if ((count & (count - 1)) == 0) {
        char **segments =
            realloc((void *)buckets->segments, GREATER(2 * count, 1) * sizeof(char *));
        if (!segments)
            return false;
        buckets->segments = segments;
    }
    if (!(buckets->segments[count] = segment_new(arena, capacity)))
        return false;
    buckets->capacity += capacity;
    return true;
}

bool buckets_reserve(struct buckets *buckets, struct arena *arena) {
    if (buckets->count < buckets->capacity)
        return true;
    if (buckets->capacity == 0)
        return add_segment(buckets, arena, 1);
    return buckets->capacity < SEGMENT_BUCKETS
               ? resize_first_segment(buckets, arena, 2 * buckets->capacity)
               : add_segment(buckets, arena, SEGMENT_BUCKETS);
}

static void free_last_segment(struct buckets *buckets) {
    buckets->capacity -= LESSER(buckets->capacity, SEGMENT_BUCKETS);
    arena_free(buckets->segments[buckets->capacity / SEGMENT_BUCKETS]);
}

void buckets_shrink(struct buckets *buckets, struct arena *arena) {
    while (buckets->capacity > buckets->count + SEGMENT_BUCKETS)
        free_last_segment(buckets);
    if (buckets->capacity <= SEGMENT_BUCKETS && buckets->count < buckets->capacity / 4)
        resize_first_segment(buckets, arena, buckets->capacity / 2);
}

bool buckets_destroy_step(struct buckets *buckets) {
    for (int count = 0; count < FREED_AT_ONCE && buckets->capacity > 0; count++)
        free_last_segment(buckets);
    if (buckets->capacity > 0)
        return true;
    free((void *)buckets->segments);
    *buckets = (struct buckets){0};
    return false;
}
