#include "transport/context.h"

#include "base/resources.h"

#include <errno.h>
#include <stdatomic.h>
#include <unistd.h>
#include <zmq.h>

/* For the first sockets. Binding one aborts too, if it has no descriptor for getifaddrs. */
enum { SPARE_DESCRIPTORS = 8 };

/* The process in which a thread holds the lock, or 0. A mutex could stay locked in a forked child.
 */
static _Atomic(pid_t) locked_in;

void context_lock_descriptors(void) {
    for (pid_t self = getpid(); atomic_exchange(&locked_in, self) == self;)
        usleep(100);
}

void context_unlock_descriptors(void) {
    locked_in = 0;
}

static covey_status start_threads(void *zmq, unsigned threads, covey_error *error) {
    if (!resources_can_open(2 * threads + SPARE_DESCRIPTORS))
        return FAIL(error, COVEY_UNAVAILABLE, OUT_OF_DESCRIPTORS);
    void *socket = zmq_socket(zmq, ZMQ_PAIR);
    if (!socket)
        return FAIL(error, COVEY_UNAVAILABLE, "cannot make a socket: %s", zmq_strerror(errno));
    zmq_close(socket);
    return COVEY_OK;
}

covey_status context_start(void *zmq, covey_error *error) {
    /* Beside the I/O threads there is a reaper. Each has a mailbox and an epoll descriptor. */
    unsigned threads = (unsigned)zmq_ctx_get(zmq, ZMQ_IO_THREADS) + 1;
    if (!resources_can_start(threads + 1)) /* one more, so that they have some memory to use */
        return FAIL(error, COVEY_UNAVAILABLE, "cannot start a thread: out of memory or threads");
    context_lock_descriptors();
    covey_status status = start_threads(zmq, threads, error);
    context_unlock_descriptors();
    return status;
}

void context_end(void *zmq) {
    while (zmq && zmq_ctx_term(zmq) != 0 && zmq_errno() == EINTR)
        continue;
}
