/* Looking up the host name in an endpoint. These calls block for as long as a name server is
 * silent; async_lookup.h has those that do not. */
#ifndef COVEY_TRANSPORT_LOOKUP_H
#define COVEY_TRANSPORT_LOOKUP_H

#include "wire/endpoint.h"

enum lookup_kind {
    LOOKUP_BEST, /* one address: IPv4 if this machine has a route to it, and otherwise IPv6 */
    LOOKUP_ALL_IPV4,
    LOOKUP_ALL_IPV6,
};

/* True if endpoint_resolve would have to ask a name server. */
bool endpoint_has_name(const char *endpoint);

/* The endpoint with its host replaced by the best address, in that address's usual spelling. Gives
 * COVEY_BAD_REQUEST for a malformed endpoint and COVEY_UNAVAILABLE if the name does not resolve. */
covey_status endpoint_resolve(const char *endpoint, struct endpoint *resolved, covey_error *error);
/* The same, but the host "*" takes in IPv6 if the node's `own` endpoint, which may be NULL, is an
 * IPv6 address. Any other node may be behind a firewall that covers only IPv4. */
covey_status endpoint_resolve_to_listen(const char *endpoint, const char *own,
                                        struct endpoint *resolved, covey_error *error);

/* Adds an endpoint for each address to `found`, which is the caller's to destroy. With COVEY_OK
 * there is at least one. */
covey_status endpoint_look_up(const char *endpoint, enum lookup_kind kind, covey_names **found,
                              covey_error *error);

#endif
