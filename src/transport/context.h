/* libzmq starts a context's threads with its first socket, and aborts if it cannot. */
#ifndef COVEY_TRANSPORT_CONTEXT_H
#define COVEY_TRANSPORT_CONTEXT_H

#include "base/status.h"

#define OUT_OF_DESCRIPTORS "out of descriptors"

/* Starts them now, or gives COVEY_UNAVAILABLE if there is no room. It may be called again. */
covey_status context_start(void *zmq, covey_error *error);
/* zmq_ctx_term. It takes NULL. */
void context_end(void *zmq);

/* context_start makes sure of descriptors that libzmq takes a moment later. Code that many threads
 * may run at the limit opens its own between these two calls, so as not to take those. The lock is
 * the whole process's, and is not recursive. */
void context_lock_descriptors(void);
void context_unlock_descriptors(void);

#endif
