#include "base/latencies.h"

#include "base/bytes.h"

void latencies_add(struct latencies *latencies, micros time) {
    size_t shift = 0;
    while (time >> shift >= 2 * LATENCY_STEPS)
        shift++;
    size_t bin = shift * LATENCY_STEPS + (size_t)(time >> shift);
    latencies->bins[LESSER(bin, COUNT_OF(latencies->bins) - 1)]++;
    latencies->count++;
    latencies->longest = GREATER(latencies->longest, time);
}

micros latencies_quantile(const struct latencies *latencies, double share) {
    uint64_t seen = 0;
    for (size_t bin = 0; bin < COUNT_OF(latencies->bins); bin++) {
        seen += latencies->bins[bin];
        if (seen == 0 || (double)seen < share * (double)latencies->count)
            continue;
        size_t shift = bin < 2 * LATENCY_STEPS ? 0 : bin / LATENCY_STEPS - 1;
        micros top = (micros)((bin - shift * LATENCY_STEPS + 1) << shift) - 1;
        return LESSER(top, latencies->longest);
    }
    return latencies->longest;
}
