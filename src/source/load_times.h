/* How long a source's latest batches took. It keeps ranks and no mean, so that an outlier or two
 * change nothing. A zeroed one is ready for use.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_LOAD_TIMES_H
#define COVEY_SOURCE_LOAD_TIMES_H

#include "base/clock.h"

#include <stddef.h>

enum { LOAD_TIMES_KEPT = 32, LOAD_TIMES_OUTLIERS = 2 };

struct load_times {
    /* Both are 0 until there are more samples than outliers. */
    micros typical; /* the median */
    micros slow;    /* the longest but for the outliers */

    size_t added;
    micros by_age[LOAD_TIMES_KEPT]; /* a ring */
    micros sorted[LOAD_TIMES_KEPT]; /* longest first */
};

void load_times_add(struct load_times *times, micros time);

#endif
