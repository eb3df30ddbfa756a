/* A fixed-size histogram of durations, accurate to 1%. A zeroed one is empty. */
#ifndef COVEY_BASE_LATENCIES_H
#define COVEY_BASE_LATENCIES_H

#include "base/clock.h"

enum { LATENCY_STEPS = 128 /* bins for each power of two */ };

struct latencies {
    uint64_t count;
    micros longest;
    uint64_t bins[32 * LATENCY_STEPS];
};

void latencies_add(struct latencies *latencies, micros time);

/* The quantile at `share`, from 0 to 1. For example, 0.99 gives the 99th percentile. */
micros latencies_quantile(const struct latencies *latencies, double share);

#endif
