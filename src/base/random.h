/* Random numbers for jitter and seeds, not for secrets. */
#ifndef COVEY_BASE_RANDOM_H
#define COVEY_BASE_RANDOM_H

#include <stdint.h>

/* Differs from one call, and one process, to the next. */
uint64_t random_seed(void);

/* The next number of the sequence that `*state` stands for (SplitMix64). */
static inline uint64_t random_next(uint64_t *state) {
    uint64_t mixed = *state += 0x9E3779B97F4A7C15U;
    mixed = (mixed ^ (mixed >> 30)) * 0xBF58476D1CE4E5B9U;
    mixed = (mixed ^ (mixed >> 27)) * 0x94D049BB133111EBU;
    return mixed ^ (mixed >> 31);
}

/* From 0 up to, and not including, 1. */
static inline double random_fraction(uint64_t *state) {
    return (double)(random_next(state) >> 11) * 0x1p-53;
}

#endif
