#include "transport/context.h"

#include "base/resources.h"

#include <errno.h>
#include <zmq.h>

/* For the first sockets. Binding one aborts too, if it has no descriptor for getifaddrs. */
enum { SPARE_DESCRIPTORS = 8 };

covey_status context_start(void *zmq, covey_error *error) {
    /* Beside the I/O threads there is a reaper. Each has a mailbox and an epoll descriptor. */
    unsigned threads = (unsigned)zmq_ctx_get(zmq, ZMQ_IO_THREADS) + 1;
    if (!resources_can_open(2 * threads + SPARE_DESCRIPTORS))
        return FAIL(error, COVEY_UNAVAILABLE, "out of descriptors");
    if (!resources_can_start(threads + 1)) /* one more, so that they have some memory to use */
        return FAIL(error, COVEY_UNAVAILABLE, "cannot start a thread: out of memory or threads");
    void *socket = zmq_socket(zmq, ZMQ_PAIR);
    if (!socket)
        return FAIL(error, COVEY_UNAVAILABLE, "cannot make a socket: %s", zmq_strerror(errno));
    zmq_close(socket);
    return COVEY_OK;
}
