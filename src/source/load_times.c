#include "source/load_times.h"

#include "base/bytes.h"

void load_times_add(struct load_times *times, micros time) {
    micros *oldest = &times->by_age[times->added++ % LOAD_TIMES_KEPT];
    micros *sorted = times->sorted;
    size_t at = 0;
    while (sorted[at] != *oldest)
        at++;
    for (; at > 0 && sorted[at - 1] < time; at--)
        sorted[at] = sorted[at - 1];
    for (; at + 1 < LOAD_TIMES_KEPT && sorted[at + 1] > time; at++)
        sorted[at] = sorted[at + 1];
    sorted[at] = *oldest = time;

    times->slow = sorted[LOAD_TIMES_OUTLIERS];
    times->typical = LESSER(sorted[LESSER(times->added, LOAD_TIMES_KEPT) / 2], times->slow);
}
