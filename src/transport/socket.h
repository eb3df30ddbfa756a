/* Setting a ZeroMQ socket's option. */
#ifndef COVEY_TRANSPORT_SOCKET_H
#define COVEY_TRANSPORT_SOCKET_H

#include <stdbool.h>
#include <zmq.h>

static inline bool socket_set(void *socket, int option, int value) {
    return zmq_setsockopt(socket, option, &value, sizeof value) == 0;
}

#endif
