/* A blocking request-reply connection, built on dial.h: connect, send, wait for the reply. The
 * client uses it. A channel is used by one thread at a time.
 *
 * Nothing is sent before the handshake is done, so a request that found no connection has certainly
 * not arrived. A channel never reconnects by itself.
 *
 * The calls that wait give COVEY_TIMEOUT when `deadline` comes or the wakeup `stop` (or -1) is
 * signalled, and may then be called again. Their messages follow the endpoint in a sentence, as in
 * "tcp://127.0.0.1:7001 closed the connection". */
#ifndef COVEY_TRANSPORT_CHANNEL_H
#define COVEY_TRANSPORT_CHANNEL_H

#include "base/clock.h"
#include "transport/dial.h"

/* A zeroed channel is closed. */
struct channel {
    struct dial dial;
    bool up;
    bool ended;   /* the connection has, but messages may be left to receive */
    bool holding; /* `frame` is in use */
    zmq_msg_t frame;
};

/* Gives COVEY_OK once there is a connection, making a new one if the last has ended, and
 * COVEY_DENIED if the CURVE keys do not match. */
covey_status channel_connect(struct channel *channel, void *zmq, const char *endpoint,
                             const struct credentials *credentials, micros deadline, int stop,
                             covey_error *error);

/* Whether the connection has ended. It does not block. */
bool channel_has_ended(struct channel *channel);

/* Finds out why a dial's handshake ended in `fault`. That may take a second. */
covey_status channel_explain_handshake(enum dial_event fault, void *zmq, const char *endpoint,
                                       const struct credentials *credentials, micros deadline,
                                       covey_error *error);

/* Sends `frame`, and if `delimited` an empty frame before it, as a REQ socket would. It does not
 * block. After a failure, nothing has been sent and the channel is closed. */
covey_status channel_send(struct channel *channel, covey_bytes frame, bool delimited,
                          covey_error *error);

/* Gives the last frame of the next message, which lasts until the channel's next use, or
 * COVEY_UNAVAILABLE if the connection has ended and all its messages have been received. */
covey_status channel_receive(struct channel *channel, micros deadline, int stop, covey_bytes *frame,
                             covey_error *error);

/* Frees the frame that was last received, which may be large. */
void channel_release(struct channel *channel);

/* Discards what is unsent and what is still to come. */
void channel_close(struct channel *channel);

#endif
