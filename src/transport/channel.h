/* A dial whose handshake can be waited for, and the reason if that fails. A channel is used by one
 * thread at a time.
 *
 * A channel never reconnects by itself.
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
};

/* Gives COVEY_OK once there is a connection, making a new one if the last has ended, and
 * COVEY_DENIED if the CURVE keys do not match. */
covey_status channel_connect(struct channel *channel, void *zmq, const char *endpoint,
                             const struct credentials *credentials, micros deadline, int stop,
                             covey_error *error);

/* What `fault` means, or NULL if it takes channel_explain_handshake to tell. */
const char *channel_plain_fault(enum dial_event fault, bool was_up);

/* Finds out why a dial's handshake ended in `fault`. That may take a second. */
covey_status channel_explain_handshake(enum dial_event fault, void *zmq, const char *endpoint,
                                       const struct credentials *credentials, micros deadline,
                                       covey_error *error);

/* Discards what is unsent and what is still to come. */
void channel_close(struct channel *channel);

#endif
