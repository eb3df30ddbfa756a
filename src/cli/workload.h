/* The keys that `covey bench` asks for: made up, or read from a trace.
 *
 * Private to src/cli. */
#ifndef COVEY_CLI_WORKLOAD_H
#define COVEY_CLI_WORKLOAD_H

#include "cli/keys.h"

struct workload {
    uint64_t key_count;
    double zipf;   /* the exponent; 0 is uniform */
    bool in_order; /* each key once */
    FILE *trace;   /* in place of the three above */
    bool binary;   /* the trace has big-endian 32-bit numbers, not lines */

    uint64_t taken;
    uint64_t random;
    struct key_line line;
};

/* The next key, which lasts until the next call; COVEY_NOT_FOUND when there are no more. */
covey_status workload_next(struct workload *workload, covey_bytes *key, covey_error *error);

#endif
