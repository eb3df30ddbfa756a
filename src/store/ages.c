#include "store/ages.h"

enum {
    /* The clock ticks at every insertion in a store up to this size, and less often beyond it. So
     * a stamp spans a thousand turnovers of the store, whatever its size. */
    TICKS_PER_TURNOVER = 4096,
    RECENT_SHARE = 64,
    /* Without insertions, hits must still tell what is in use, for when there are some again. So
     * time too makes entries old: all at once, but no more than this many for each second. */
    AGED_PER_SECOND = 65536,
    LONGEST_RECENT_SECONDS = 60,
};

static void advance(struct ages *ages, uint64_t entries, unsigned ticks) {
    unsigned recent = (unsigned)LESSER(entries, TICKS_PER_TURNOVER) / RECENT_SHARE;
    atomic_store_explicit(&ages->recent, recent, memory_order_relaxed);
    atomic_fetch_add_explicit(&ages->clock, ticks, memory_order_relaxed);
}

void ages_count_insertion(struct ages *ages, uint64_t entries, uint64_t weight) {
    int shift = 63 - __builtin_clzll(entries / TICKS_PER_TURNOVER | 1);
    uint64_t before = atomic_fetch_add_explicit(&ages->insertions, weight, memory_order_relaxed);
    uint64_t ticks = ((before + weight) >> shift) - (before >> shift);
    if (ticks > 0)
        advance(ages, entries, (unsigned)LESSER(ticks, RELAXED(ages->recent) + 1));
}

void ages_pass_time(struct ages *ages, uint64_t entries, micros now) {
    if (now < ages->next_jump)
        return;
    micros seconds = (micros)LESSER(GREATER(entries / AGED_PER_SECOND, 1), LONGEST_RECENT_SECONDS);
    ages->next_jump = now + seconds * SECOND;
    advance(ages, entries, RELAXED(ages->recent) + 1);
}
