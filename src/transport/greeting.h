/* Finding out why a handshake has failed.
 *
 * A server hangs up without a word on a client with the wrong server key, and often on one that
 * differs with it on whether to use keys at all. So does a proxy with nothing behind it. Only a
 * second look, at the server's ZMTP greeting, tells these apart.
 *
 * Private to src/transport. */
#ifndef COVEY_TRANSPORT_GREETING_H
#define COVEY_TRANSPORT_GREETING_H

#include "base/clock.h"

enum greeting {
    GREETING_NONE, /* it is not a ZeroMQ server, or did not say in time */
    GREETING_OPEN,
    GREETING_CURVE,
};

/* Connects and reads the greeting. It blocks until `deadline` at most. */
enum greeting greeting_probe(void *zmq, const char *endpoint, micros deadline);

#endif
