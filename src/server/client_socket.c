#include "server/client_socket.h"

#include "wire/request.h"

#include <errno.h>
#include <sys/socket.h>

/* No socket has the cookie 0. False if the system has no cookies. */
static bool read_cookie(int descriptor, uint64_t *cookie) {
    socklen_t size = sizeof *cookie;
    *cookie = 0;
    return getsockopt(descriptor, SOL_SOCKET, SO_COOKIE, cookie, &size) == 0 || errno == EBADF ||
           errno == ENOTSOCK;
}

/* A client that chose its own id may connect again under it, and then gets its replies. libzmq's
 * own ids are a zero and four bytes, and last for one connection, as a cache's do. */
static bool lasts_one_connection(covey_bytes routing_id) {
    return (routing_id.size == 5 && *(const uint8_t *)routing_id.data == 0) ||
           routing_id_is_of_cache(routing_id);
}

struct client_socket client_socket_of(covey_bytes routing_id, const zmq_msg_t *frame) {
    struct client_socket socket = {.descriptor = zmq_msg_get(frame, ZMQ_SRCFD)};
    if (socket.descriptor < 0 || !lasts_one_connection(routing_id) ||
        !read_cookie(socket.descriptor, &socket.cookie))
        socket.descriptor = -1;
    return socket;
}

bool client_socket_is_closed(struct client_socket socket) {
    uint64_t cookie;
    return socket.descriptor >= 0 && read_cookie(socket.descriptor, &cookie) &&
           (cookie == 0 || cookie != socket.cookie);
}
