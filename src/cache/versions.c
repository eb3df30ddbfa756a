#include "cache/versions.h"

enum { SLOTS = 64 };

struct versions {
    STRIPE_ALIGNED uint32_t writes[SLOTS];
};

static uint32_t *writes_of(const struct stripe *stripe) {
    return stripe->group->versions[stripe->index].writes;
}

struct versions *versions_new(const struct group *group) {
    return allocate_aligned(stripe_count(group) * sizeof(struct versions));
}

uint64_t version_of(const struct stripe *stripe, uint64_t hash) {
    return stripe->group->context->first_version + writes_of(stripe)[hash % SLOTS];
}

void version_advance(struct stripe *stripe, uint64_t hash) {
    writes_of(stripe)[hash % SLOTS]++;
}

void versions_advance_all(struct stripe *stripe) {
    for (int i = 0; i < SLOTS; i++)
        writes_of(stripe)[i]++;
}
