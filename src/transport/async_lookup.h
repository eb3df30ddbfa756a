/* A name lookup that nobody has to wait for. getaddrinfo cannot be interrupted, so each lookup has
 * a thread of its own, which may outlive whoever started it. A lookup has one user at a time. */
#ifndef COVEY_TRANSPORT_ASYNC_LOOKUP_H
#define COVEY_TRANSPORT_ASYNC_LOOKUP_H

#include "base/clock.h"
#include "transport/lookup.h"

struct async_lookup;

/* Starts endpoint_look_up, and signals `wakeup` (or -1) when it has ended. */
covey_status async_lookup_start(const char *endpoint, enum lookup_kind kind, int wakeup,
                                struct async_lookup **lookup, covey_error *error);

/* Gives COVEY_TIMEOUT while the lookup is under way. Otherwise gives its result, frees it and sets
 * `*lookup` to NULL. With COVEY_OK, `*found` is the caller's to destroy. It never blocks. */
covey_status async_lookup_take(struct async_lookup **lookup, covey_names **found,
                               covey_error *error);

/* Starts a lookup if `*lookup` is NULL, waits until it ends, `deadline` comes or the wakeup `stop`
 * (or -1) is signalled, and then does as async_lookup_take. After COVEY_TIMEOUT the next call goes
 * on with the same lookup, so a silent name costs one thread however often it is wanted. */
covey_status async_lookup_wait(struct async_lookup **lookup, const char *endpoint,
                               enum lookup_kind kind, micros deadline, int stop,
                               covey_names **found, covey_error *error);

/* Returns at once, and its wakeup is not signalled afterwards. Takes NULL. */
void async_lookup_abandon(struct async_lookup *lookup);

#endif
