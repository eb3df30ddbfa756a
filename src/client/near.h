/* A client's near cache: copies of values, and the leases under which they may be served. It
 * follows "Near caches" in docs/protocol.md. It has no sockets and no clock, so the simulator runs
 * it: frames and the time go in, and frames come out.
 *
 * Every call is thread-safe. A hit takes the lock of one shard, and no other. */
#ifndef COVEY_CLIENT_NEAR_H
#define COVEY_CLIENT_NEAR_H

#include "base/clock.h"
#include "wire/reply.h"

#include <covey/client.h>

struct near;
/* The lease that is held from one node, if any. It lasts as long as its near cache. */
struct near_lease;

/* Both give NULL when out of memory. */
struct near *near_new(uint64_t bytes, uint64_t seed);
struct near_lease *near_add_lease(struct near *near);
void near_destroy(struct near *near); /* takes NULL */
covey_near_stats near_stats(struct near *near);

/* True for a hit. Then `*value` is a reference, or NULL if the key is absent. */
bool near_get(struct near *near, covey_bytes group, covey_bytes key, micros now,
              covey_value **value);

/* What must be noted before a read is sent, to judge its reply. */
struct near_request {
    struct near_lease *lease;
    uint64_t number; /* for the option `lease`; with 0, leave that out */
    uint64_t drops;
    micros sent;
};

/* `lease` may be NULL. */
struct near_request near_begin_request(struct near_lease *lease, micros now);
/* Keeps the value of the reply's key at `index`, if that is allowed. NULL is an absence. */
void near_keep(const struct near_request *request, const struct reply *reply, size_t index,
               covey_bytes group, covey_bytes key, const covey_bytes *value);
/* For the client's own writes, which may not reach the node that gave a copy. With no keys, it
 * drops the group. */
void near_drop(struct near *near, covey_bytes group, const covey_bytes *keys, size_t count);

/* The calls below append a request to `frame`, if there is one to send to the lease's node. */

/* Asks for a lease, or renews the one that is held. */
void near_renew(struct near_lease *lease, micros now, struct buffer *frame);
/* Takes any frame that has come on the lease's connection. */
void near_receive(struct near_lease *lease, const struct reply *reply, micros now,
                  struct buffer *frame);
/* Drops the lease's copies and gives it back. Also for when its connection is lost. */
void near_end(struct near_lease *lease, struct buffer *frame);

bool near_is_held(struct near_lease *lease);
/* When near_renew is next due, for a client that is in use. */
micros near_renewal_due(struct near_lease *lease);

#endif
