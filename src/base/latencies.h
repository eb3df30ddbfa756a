/* Many durations, kept to within 1% in a fixed space. A zeroed one is empty. */
#ifndef COVEY_BASE_LATENCIES_H
#define COVEY_BASE_LATENCIES_H

#include "base/clock.h"

enum { LATENCY_STEPS = 128 /* in each doubling */ };

struct latencies {
    uint64_t count;
    micros longest;
    uint64_t bins[32 * LATENCY_STEPS];
};

void latencies_add(struct latencies *latencies, micros time);

/* The duration that `share` of them, from 0 to 1, do not pass. */
micros latencies_quantile(const struct latencies *latencies, double share);

#endif
