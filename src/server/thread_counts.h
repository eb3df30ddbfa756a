/* How many threads serve requests, on a machine of some size. */
#ifndef COVEY_SERVER_THREAD_COUNTS_H
#define COVEY_SERVER_THREAD_COUNTS_H

#include "base/bytes.h"

struct thread_counts {
    unsigned io; /* libzmq's */
    unsigned workers;
    bool workers_have_cpus; /* beside the front end's and libzmq's; or the setting says so */
};

/* `workers` is the setting, where 0 follows the CPUs.
 *
 * libzmq's thread spends one to three times the CPU time of the front end on a request, and a
 * worker about as much as it on a small one. More threads than the one front end can keep busy
 * would only wake each other. With keys, libzmq's threads also encrypt. */
static inline struct thread_counts thread_counts(unsigned cpus, unsigned workers, bool has_keys) {
    enum { MOST_PLAIN_IO = 4, MOST_WORKERS = 8 };
    unsigned io = GREATER(LESSER(cpus / 2, MOST_PLAIN_IO), 1);
    io = has_keys ? GREATER(io, cpus / 4) : io;
    return (struct thread_counts){io,
                                  workers ? workers : LESSER(GREATER(cpus / 2, 2), MOST_WORKERS),
                                  workers > 0 || cpus > io + 1};
}

#endif
