/* Giving the cluster the members that DNS or etcd lists. Private to src/node. */
#ifndef COVEY_NODE_DISCOVER_H
#define COVEY_NODE_DISCOVER_H

#include "node/state.h"

/* Goes on until discovery_stop. */
covey_status discover_members(covey_node *node, covey_error *error);

#endif
