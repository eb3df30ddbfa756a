/* Finding out why a handshake has failed.
 *
 * A server closes the connection with no error if the client has the wrong server key, and often if
 * only one side uses keys. So does a proxy with nothing behind it. To tell these apart, connect
 * again and read the server's ZMTP greeting.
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
