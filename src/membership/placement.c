#include "membership/placement.h"

#include "base/hash.h"
#include "base/status.h"

#include <stdlib.h>

static int by_name(const void *a, const void *b) {
    return strcmp(((const struct member *)a)->name, ((const struct member *)b)->name);
}

static bool copy_members(struct placement *placement, const struct member *members, size_t count) {
    placement->members = calloc(count + 1, sizeof *placement->members);
    placement->slots = calloc(count + 1, sizeof *placement->slots);
    if (!placement->members || !placement->slots)
        return false;
    for (size_t i = 0; i < count; i++) {
        struct member *copy = &placement->members[placement->count++];
        copy->name = strdup(members[i].name);
        copy->endpoint = strdup(members[i].endpoint ? members[i].endpoint : "");
        copy->weight = members[i].weight;
        if (!copy->name || !copy->endpoint)
            return false;
    }
    qsort(placement->members, count, sizeof *placement->members, by_name);
    return true;
}

static bool measure(struct placement *placement) {
    double *shares = calloc(placement->count + 1, sizeof *shares);
    if (!shares)
        return false;
    ring_shares(&placement->ring, shares);
    placement->digest = placement->ring_points;
    for (size_t i = 0; i < placement->count; i++) {
        const struct member *member = &placement->members[i];
        placement->slots[i].share = shares[i];
        placement->digest =
            hash_bytes(covey_text(member->name), placement->digest + member->weight);
    }
    free(shares);
    return true;
}

covey_status placement_new(const struct member *members, size_t count, unsigned ring_points,
                           struct placement **placement, covey_error *error) {
    uint64_t points = 0;
    for (size_t i = 0; i < count; i++)
        points += (uint64_t)members[i].weight * ring_points;
    if (count > MOST_MEMBERS)
        return FAIL(error, COVEY_BAD_REQUEST, "a cluster has at most %d nodes", MOST_MEMBERS);
    if (points > MOST_RING_POINTS)
        return FAIL(error, COVEY_BAD_REQUEST, "ring_points times the sum of the weights is over %d",
                    MOST_RING_POINTS);
    struct placement *made = calloc(1, sizeof *made);
    if (!made)
        return FAIL_MEMORY(error);
    made->references = 1;
    made->ring_points = ring_points;
    if (!copy_members(made, members, count) ||
        !ring_build(&made->ring, made->members, count, ring_points) || !measure(made)) {
        placement_release(made);
        return FAIL_MEMORY(error);
    }
    *placement = made;
    return COVEY_OK;
}

struct placement *placement_retain(struct placement *placement) {
    if (placement)
        placement->references++;
    return placement;
}

void placement_release(struct placement *placement) {
    if (!placement || --placement->references > 0)
        return;
    for (size_t i = 0; i < placement->count; i++) {
        free((char *)placement->members[i].name);
        free((char *)placement->members[i].endpoint);
    }
    ring_free(&placement->ring);
    free(placement->members);
    free(placement->slots);
    free(placement);
}

const struct slot *routing_slot(const struct routing *routing, covey_bytes key) {
    if (routing->live_count == 0)
        return NULL;
    const struct ring *ring = &routing->placement->ring;
    size_t point = ring_find(ring, key);
    while (!routing_is_live(routing, ring->points[point].member))
        point = ring_next(ring, point);
    return &routing->placement->slots[ring->points[point].member];
}
