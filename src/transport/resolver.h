/* Looks up the host names in peers' endpoints on a thread of its own, so that a slow name server
 * holds up no link that does not need it. Thread-safe.
 *
 * Private to src/transport. */
#ifndef COVEY_TRANSPORT_RESOLVER_H
#define COVEY_TRANSPORT_RESOLVER_H

#include "base/log.h"
#include "wire/endpoint.h"

struct resolver;

/* It signals `wakeup` when it has a new address. NULL when out of memory. */
struct resolver *resolver_new(int wakeup, const struct log *log);

/* Waits for a lookup that is under way. Takes NULL. */
void resolver_destroy(struct resolver *resolver);

/* The last address found for the endpoint; false if there is none yet. With `refresh` it is also
 * looked up again, for the next call. It never blocks. */
bool resolver_find(struct resolver *resolver, const char *endpoint, bool refresh,
                   struct endpoint *resolved);

#endif
