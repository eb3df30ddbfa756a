/* Time, in microseconds. The core (store, cache, cluster) uses the type and never reads the clock:
 * it is told the time. */
#ifndef COVEY_BASE_CLOCK_H
#define COVEY_BASE_CLOCK_H

#include <stdint.h>

/* A duration, or a moment on this process's clock. */
typedef int64_t micros;

#define MILLISECOND ((micros)1000)
#define SECOND (1000 * MILLISECOND)
/* Later than any moment, and small enough that adding a few durations cannot overflow. */
#define NEVER (INT64_MAX / 8)

/* Never goes back, and goes on while the machine sleeps, so that leases end on time. */
micros clock_now(void);

static inline micros micros_from_ms(uint64_t ms) {
    return ms < (uint64_t)(NEVER / MILLISECOND) ? (micros)ms * MILLISECOND : NEVER;
}

/* `duration` after `moment`, or NEVER. */
static inline micros micros_after(micros moment, micros duration) {
    return moment + duration < NEVER ? moment + duration : NEVER;
}

/* The timeout to give poll() so that it returns no earlier than `deadline`. */
int clock_poll_ms(micros deadline, micros now);

#endif
