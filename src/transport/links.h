/* The cluster's transport over ZeroMQ: one DEALER for each peer, all on one thread. */
#ifndef COVEY_TRANSPORT_LINKS_H
#define COVEY_TRANSPORT_LINKS_H

#include "cluster/cluster.h"
#include "transport/curve.h"

struct links;

/* NULL when out of memory or descriptors. Until links_start, frames only queue. `pair` is the
 * cluster's, which every node has, or is zeroed. */
struct links *links_new(void *zmq, const struct curve_pair *pair, const struct log *log);
struct transport links_transport(struct links *links);
bool links_start(struct links *links, struct cache *cache, struct cluster *cluster);

/* Ends the thread and closes the sockets. The transport may still be called, to no effect. */
void links_stop(struct links *links);
void links_destroy(struct links *links); /* both take NULL */

#endif
