#include "base/clock.h"

#include <limits.h>
#include <time.h>

micros clock_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_BOOTTIME, &now);
    return now.tv_sec * SECOND + now.tv_nsec / 1000;
}

int clock_poll_ms(micros deadline, micros now) {
    if (deadline <= now)
        return 0;
    micros ms = (deadline - now + MILLISECOND - 1) / MILLISECOND;
    return ms < INT_MAX ? (int)ms : INT_MAX;
}
