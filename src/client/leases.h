/* The near cache as the calls see it: which nodes it wants a lease from, and the short wait for the
 * first one. lease_thread.c holds the leases.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_LEASES_H
#define COVEY_CLIENT_LEASES_H

#include "client/near.h"
#include "client/state.h"

/* For a read that is about to be sent to the server. If no lease is held from there, one is asked
 * for in the background. It needs the client's lock; the other calls must not have it. */
struct near_request leases_begin_request(covey_client *client, struct server *server, micros now);

/* Lets the first read from a node be kept: waits for the member list, and for the leases of these
 * keys' owners. It waits once for each node, and never again once it has waited in vain. */
void leases_await(covey_client *client, const covey_bytes *keys, size_t count);

/* For the end of the client's own write, whatever its outcome. No keys stand for the group. */
void leases_drop_copies(covey_client *client, const char *group, const covey_bytes *keys,
                        size_t count);

#endif
