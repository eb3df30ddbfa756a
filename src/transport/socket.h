/* A ZeroMQ socket's options. */
#ifndef COVEY_TRANSPORT_SOCKET_H
#define COVEY_TRANSPORT_SOCKET_H

#include <stdbool.h>
#include <zmq.h>

static inline bool socket_set(void *socket, int option, int value) {
    return zmq_setsockopt(socket, option, &value, sizeof value) == 0;
}

/* ZMQ_FD, or -1. It is edge-triggered, and any use of the socket can swallow the edge. */
static inline int socket_descriptor(void *socket) {
    int descriptor = -1;
    zmq_getsockopt(socket, ZMQ_FD, &descriptor, &(size_t){sizeof descriptor});
    return descriptor;
}

#endif
