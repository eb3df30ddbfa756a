/* A dial is an outgoing connection: a DEALER to one endpoint, with a monitor that reports connects
 * and disconnects. The client, the loader source and the peer links are all built on it. A dial is
 * used by one thread at a time.
 *
 * Messages sent before the connection is up wait in the socket. Closing the dial discards them, so
 * whoever gives up on an endpoint closes the dial and opens another: nothing is delivered late. */
#ifndef COVEY_TRANSPORT_DIAL_H
#define COVEY_TRANSPORT_DIAL_H

#include "base/bytes.h"
#include "transport/curve.h"

#include <zmq.h>

struct dial {
    void *socket;  /* NULL while closed; a zeroed dial is closed */
    void *monitor; /* poll it beside the socket: left unread, it stalls libzmq's I/O thread */
};

enum dial_event {
    DIAL_QUIET,    /* nothing more has happened */
    DIAL_UP,       /* the handshake is done */
    DIAL_CLOSED,   /* a connection has ended */
    DIAL_REFUSED,  /* an attempt to connect has failed; libzmq will try again */
    DIAL_DENIED,   /* the server does not allow this side's key */
    DIAL_BROKEN,   /* the handshake has failed otherwise: other keys, or not ZeroMQ */
    DIAL_UNOPENED, /* only from dial_open_once: libzmq could not open a socket to connect with */
};

/* Starts connecting. A host name is resolved here, which may block, because libzmq would block its
 * I/O thread on it. Gives COVEY_BAD_REQUEST for a malformed endpoint and COVEY_UNAVAILABLE for a
 * name that does not resolve or a lack of descriptors. `credentials` may be NULL. */
covey_status dial_open(struct dial *dial, void *zmq, const char *endpoint,
                       const struct credentials *credentials, covey_error *error);
/* The same under a routing id, which no other client of the server may have. */
covey_status dial_open_as(struct dial *dial, const char *routing_id, void *zmq,
                          const char *endpoint, const struct credentials *credentials,
                          covey_error *error);
/* The same as dial_open, but libzmq does not connect again. So a message that was sent as the
 * connection ended cannot reach the server's next run. */
covey_status dial_open_once(struct dial *dial, void *zmq, const char *endpoint,
                            const struct credentials *credentials, covey_error *error);
void dial_close(struct dial *dial);

/* The next event. It never blocks. */
enum dial_event dial_event(struct dial *dial);

/* Sends `frame`, and if `delimited` an empty frame before it, as a REQ socket would. It does not
 * block. False, with errno, if the dial is of no more use. */
bool dial_send(struct dial *dial, covey_bytes frame, bool delimited);
/* The same, delimited, for a frame that it takes in either case. */
bool dial_send_frame(struct dial *dial, zmq_msg_t *frame);

/* Replaces `frame` with the last frame of the next message. False if none has come. */
bool dial_receive(struct dial *dial, zmq_msg_t *frame);

static inline covey_bytes frame_bytes(zmq_msg_t *frame) {
    return bytes_of(zmq_msg_data(frame), zmq_msg_size(frame));
}

#endif
