/* libzmq starts a context's threads with its first socket, and aborts if it cannot. */
#ifndef COVEY_TRANSPORT_CONTEXT_H
#define COVEY_TRANSPORT_CONTEXT_H

#include "base/status.h"

/* Starts them now, or gives COVEY_UNAVAILABLE if there is no room. It may be called again. */
covey_status context_start(void *zmq, covey_error *error);

#endif
