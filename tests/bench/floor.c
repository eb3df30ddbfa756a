/* The least that a libzmq server can cost: one thread that answers each request on its ROUTER with
 * bytes that it has ready.
 *
 *   floor PORT VALUE_SIZE */
#include "base/bytes.h"

#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <zmq.h>

enum { REQUEST_HEAD = 14, BYTES_PER_KEY = 17, REPLY_HEAD = 8, MOST_REPLY = 4 * MIB };

int main(int argc, char **argv) {
    static char reply[MOST_REPLY];
    char endpoint[64];
    if (argc != 3)
        errx(2, "usage: floor PORT VALUE_SIZE");
    size_t item = strtoul(argv[2], NULL, 10) + 2;
    snprintf(endpoint, sizeof endpoint, "tcp://127.0.0.1:%s", argv[1]);
    void *router = zmq_socket(zmq_ctx_new(), ZMQ_ROUTER);
    if (zmq_bind(router, endpoint) != 0)
        err(1, "cannot listen");
    memset(reply, 'v', sizeof reply);
    zmq_msg_t caller;
    zmq_msg_t request;
    zmq_msg_init(&caller);
    zmq_msg_init(&request);
    while (zmq_msg_recv(&caller, router, 0) >= 0 && zmq_msg_recv(&request, router, 0) >= 0) {
        size_t size = REPLY_HEAD + (zmq_msg_size(&request) - REQUEST_HEAD) / BYTES_PER_KEY * item;
        zmq_msg_send(&caller, router, ZMQ_SNDMORE);
        if (size > 8 * KIB)
            zmq_send_const(router, reply, LESSER(size, sizeof reply), 0);
        else
            zmq_send(router, reply, size, 0);
    }
    return 1;
}
