#include "cli/workload.h"

#include "base/random.h"

#include <inttypes.h>
#include <math.h>

/* The integral of x^-s, and its inverse. */
static double area(double x, double s) {
    return s == 1 ? log(x) : expm1((1 - s) * log(x)) / (1 - s);
}

static double area_inverse(double y, double s) {
    return s == 1 ? exp(y) : exp(log1p((1 - s) * y) / (1 - s));
}

/* Rejection-inversion (Hörmann and Derflinger, 1996), which is exact and needs no table. */
static uint64_t zipf_rank(struct workload *workload) {
    double s = workload->zipf;
    double count = (double)workload->key_count;
    double low = area(1.5, s) - 1;
    double high = area(count + 0.5, s);
    for (;;) {
        double y = low + (high - low) * random_fraction(&workload->random);
        double rank = fmin(fmax(round(area_inverse(y, s)), 1), count);
        if (y >= area(rank + 0.5, s) - pow(rank, -s))
            return (uint64_t)rank - 1;
    }
}

static covey_bytes format_key(struct workload *workload, uint64_t number) {
    workload->line.text[0] = 'k';
    for (int at = 15; at > 0; at--, number /= 10)
        workload->line.text[at] = (char)('0' + number % 10);
    return bytes_of(workload->line.text, 16);
}

static covey_status read_number(struct workload *workload, covey_bytes *key, covey_error *error) {
    uint8_t bytes[4];
    size_t size = fread(bytes, 1, sizeof bytes, workload->trace);
    if (size == 0)
        return COVEY_NOT_FOUND;
    if (size < sizeof bytes)
        return FAIL(error, COVEY_BAD_REQUEST, "the trace ends in the middle of a 32-bit number");
    *key =
        format_key(workload, (uint32_t)bytes[0] << 24 | bytes[1] << 16 | bytes[2] << 8 | bytes[3]);
    return COVEY_OK;
}

static covey_status read_line(struct workload *workload, covey_bytes *key, covey_error *error) {
    covey_status status =
        key_read_line(workload->trace, workload->taken == 0, &workload->line, key, error);
    if (status != COVEY_BAD_REQUEST)
        return status;
    return FAIL(error, status,
                "key %" PRIu64 " of the trace %s; a trace is text with a key on each line, or goes "
                "with --binary",
                workload->taken + 1, error->message);
}

covey_status workload_next(struct workload *workload, covey_bytes *key, covey_error *error) {
    covey_status status = COVEY_OK;
    if (workload->trace)
        status = (workload->binary ? read_number : read_line)(workload, key, error);
    else if (workload->in_order && workload->taken == workload->key_count)
        status = COVEY_NOT_FOUND;
    else if (workload->in_order)
        *key = format_key(workload, workload->taken);
    else if (workload->zipf > 0)
        *key = format_key(workload, zipf_rank(workload));
    else
        *key = format_key(workload, random_next(&workload->random) % workload->key_count);
    if (workload->trace && ferror(workload->trace))
        return FAIL(error, COVEY_BAD_REQUEST, "cannot read the trace: %m");
    workload->taken += status == COVEY_OK;
    return status;
}
