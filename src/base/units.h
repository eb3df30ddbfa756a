/* Numbers as people write them: counts, sizes, durations and percentages. Nothing here depends on
 * the locale. A reader returns false, and leaves its result alone, for text that is malformed or
 * too large. Blanks around the text and before a unit are allowed. */
#ifndef COVEY_BASE_UNITS_H
#define COVEY_BASE_UNITS_H

#include "base/clock.h"

#include <stdbool.h>

/* 100000 or 100_000. */
bool units_read_count(const char *text, uint64_t *count);

/* 64MB counts in thousands; 64MiB, 64Mi and 64m count in 1024s; a bare number is bytes. */
bool units_read_size(const char *text, uint64_t *size);

/* A size, with or without "/s" after it. */
bool units_read_rate(const char *text, uint64_t *size);

/* 250ms, 90s, 1.5m, 1h30m, 1d or 2w. Only 0 may go without a unit. The result is below NEVER. */
bool units_read_duration(const char *text, micros *duration);

/* 12.5% gives 0.125. Only 0 may go without the sign. */
bool units_read_percentage(const char *text, double *share);

/* The exact amount in the largest unit that divides it, such as 64MiB or 90s. */
struct amount {
    char text[24];
};
struct amount units_write_size(uint64_t size);
struct amount units_write_duration(micros duration);

#endif
