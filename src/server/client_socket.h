/* Telling that a client has gone, which libzmq 4.3 does not tell a ROUTER. Private to src/server.
 *
 * libzmq names the descriptor that a message came on, and closes it when the client goes. The
 * number may then be used again, so the kernel's cookie for the socket is kept with it. The
 * descriptor is libzmq's, and is only ever asked for that cookie. */
#ifndef COVEY_SERVER_CLIENT_SOCKET_H
#define COVEY_SERVER_CLIENT_SOCKET_H

#include "base/bytes.h"

#include <zmq.h>

struct client_socket {
    int descriptor; /* -1 if there is no telling */
    uint64_t cookie;
};

/* The socket that a frame came on, from the client with that routing id. */
struct client_socket client_socket_of(covey_bytes routing_id, const zmq_msg_t *frame);
bool client_socket_is_closed(struct client_socket socket);

#endif
