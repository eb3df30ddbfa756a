/* Endpoints: tcp://host:port, tcp://[v6]:port and ipc://path. */
#ifndef COVEY_WIRE_ENDPOINT_H
#define COVEY_WIRE_ENDPOINT_H

#include "base/status.h"

struct endpoint {
    char text[288];
};

/* Checks the form alone, and gives COVEY_BAD_REQUEST with a message that shows the right one. The
 * host "*" is allowed only in an endpoint to listen on. */
covey_status endpoint_check(const char *endpoint, bool to_listen, covey_error *error);

/* True if endpoint_resolve would have to ask a name server. */
bool endpoint_has_name(const char *endpoint);

/* The endpoint with its host name replaced by an address, IPv4 for choice. It may block. Gives
 * COVEY_BAD_REQUEST for a malformed endpoint and COVEY_UNAVAILABLE if the name does not resolve. */
covey_status endpoint_resolve(const char *endpoint, struct endpoint *resolved, covey_error *error);

#endif
