#include "base/random.h"

#include "base/clock.h"

#include <sys/random.h>
#include <unistd.h>

uint64_t random_seed(void) {
    uint64_t seed;
    if (getrandom(&seed, sizeof seed, GRND_NONBLOCK) == (ssize_t)sizeof seed)
        return seed;
    /* Early in a boot the kernel has no randomness to give yet. */
    seed = (uint64_t)clock_now() ^ (uint64_t)getpid() << 40 ^ (uintptr_t)&seed;
    return random_next(&seed);
}
