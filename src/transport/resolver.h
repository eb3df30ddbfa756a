/* The last known address of each peer whose endpoint has a host name. The names are looked up side
 * by side, so a silent one holds up no other. Used by one thread at a time; no call blocks.
 *
 * Private to src/transport. */
#ifndef COVEY_TRANSPORT_RESOLVER_H
#define COVEY_TRANSPORT_RESOLVER_H

#include "base/log.h"
#include "wire/endpoint.h"

struct resolver;

/* It signals `wakeup` when a lookup ends. NULL when out of memory. */
struct resolver *resolver_new(int wakeup, const struct log *log);
void resolver_destroy(struct resolver *resolver); /* takes NULL */

/* The last address found for the endpoint; false if there is none yet. With `refresh` it is also
 * looked up again, for a later call. */
bool resolver_find(struct resolver *resolver, const char *endpoint, bool refresh,
                   struct endpoint *resolved);

#endif
