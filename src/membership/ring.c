#include "membership/ring.h"

#include "base/bounds.h"
#include "base/hash.h"

#include <stdio.h>
#include <stdlib.h>

static int by_position(const void *left, const void *right) {
    const struct ring_point *a = left;
    const struct ring_point *b = right;
    if (a->position != b->position)
        return a->position < b->position ? -1 : 1;
    return (int)a->member - (int)b->member;
}

bool ring_build(struct ring *ring, const struct member *members, size_t count, unsigned points) {
    *ring = (struct ring){.shift = 63};
    for (size_t i = 0; i < count; i++)
        ring->point_count += (size_t)members[i].weight * points;
    while ((size_t)1 << (64 - ring->shift) < ring->point_count)
        ring->shift--;
    size_t slots = (size_t)1 << (64 - ring->shift);
    ring->points = calloc(ring->point_count + 1, sizeof *ring->points);
    ring->first_at = calloc(slots, sizeof *ring->first_at);
    if (!ring->points || !ring->first_at) {
        ring_free(ring);
        return false;
    }

    struct ring_point *point = ring->points;
    for (uint32_t member = 0; member < count; member++) {
        for (unsigned i = 0; i < members[member].weight * points; i++) {
            char label[LIMIT_NAME + sizeof "#4294967295"];
            snprintf(label, sizeof label, "%s#%u", members[member].name, i);
            *point++ = (struct ring_point){hash_bytes(covey_text(label), 0), member};
        }
    }
    qsort(ring->points, ring->point_count, sizeof *ring->points, by_position);
    for (uint32_t slot = 0, at = 0; slot < slots; slot++) {
        while (at < ring->point_count && ring->points[at].position >> ring->shift < slot)
            at++;
        ring->first_at[slot] = at;
    }
    return true;
}

void ring_free(struct ring *ring) {
    free(ring->points);
    free(ring->first_at);
    *ring = (struct ring){0};
}

size_t ring_find(const struct ring *ring, covey_bytes key) {
    uint64_t position = hash_bytes(key, 0);
    size_t at = ring->first_at[position >> ring->shift];
    while (at < ring->point_count && ring->points[at].position < position)
        at++;
    return at < ring->point_count ? at : 0;
}

void ring_shares(const struct ring *ring, double *shares) {
    for (size_t i = 0; i < ring->point_count; i++) {
        const struct ring_point *next = &ring->points[ring_next(ring, i)];
        uint64_t gap = next->position - ring->points[i].position;
        shares[next->member] += ring->point_count == 1 ? 1 : (double)gap * 0x1p-64;
    }
}
