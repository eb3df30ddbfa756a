/* The thread that holds a near cache's leases. It has a connection of its own to each node that it
 * leases from, so a recall never waits behind a reply, or for the application.
 *
 * It renews while the client is in use. A connection that is lost or stays silent is closed and its
 * copies are dropped; the next read from that node asks for a new one.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_LEASE_THREAD_H
#define COVEY_CLIENT_LEASE_THREAD_H

#include "client/state.h"

/* These two need the client's lock. */

/* Has the thread, which it starts if need be, hold the server's `lease`. The server `wants_lease`
 * until the thread has let it go. False when out of memory, descriptors or threads. */
bool lease_thread_add(covey_client *client, struct server *server, const struct endpoint *address);
/* Has the thread give back all leases, and end if the client `is_closing`. */
void lease_thread_end_leases(covey_client *client);

/* Waits for that end, which takes about 100 ms at most. The lock must not be held. */
void lease_thread_join(covey_client *client);

#endif
