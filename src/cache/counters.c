#include "cache/counters.h"

const struct counter_info *counter_info(enum counter counter) {
    static const struct counter_info table[] = {GROUP_COUNTERS(AS_COUNT_INFO, AS_GAUGE_INFO)};
    return &table[counter];
}

micros latency_bound(int index) {
    static const micros bounds[LATENCY_BOUNDS] = {100,    250,     500,     1000,    2500,
                                                  5000,   10000,   25000,   50000,   100000,
                                                  250000, 1000000, 5000000, 30000000};
    return bounds[index];
}

void histogram_add(struct histogram *histogram, micros time) {
    int index = 0;
    while (index < LATENCY_BOUNDS && time > latency_bound(index))
        index++;
    histogram->counts[index]++;
    histogram->sum += time > 0 ? time : 0;
}

static void merge(struct histogram *total, const struct histogram *part) {
    for (int i = 0; i <= LATENCY_BOUNDS; i++)
        total->counts[i] += part->counts[i];
    total->sum += part->sum;
}

void counters_add(struct counters *total, const struct counters *part) {
    for (int i = 0; i < COUNTER_COUNT; i++)
        total->values[i] += part->values[i];
    merge(&total->load_times, &part->load_times);
    merge(&total->fetch_times, &part->fetch_times);
}
