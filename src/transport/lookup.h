/* Looking up the host name in an endpoint. */
#ifndef COVEY_TRANSPORT_LOOKUP_H
#define COVEY_TRANSPORT_LOOKUP_H

#include "wire/endpoint.h"

/* True if endpoint_resolve would have to ask a name server. */
bool endpoint_has_name(const char *endpoint);

/* The endpoint with its host name replaced by an address, IPv4 if there is one. It may block. Gives
 * COVEY_BAD_REQUEST for a malformed endpoint and COVEY_UNAVAILABLE if the name does not resolve. */
covey_status endpoint_resolve(const char *endpoint, struct endpoint *resolved, covey_error *error);

#endif
