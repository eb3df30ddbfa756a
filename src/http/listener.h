/* The gateway's listening socket. */
#ifndef COVEY_HTTP_LISTENER_H
#define COVEY_HTTP_LISTENER_H

#include "base/status.h"

/* `address` is a checked host:port. The socket does not block. */
covey_status listener_open(const char *address, const char *own_endpoint, int *listener,
                           covey_error *error);

#endif
