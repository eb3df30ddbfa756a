/* Following the member list in DNS or etcd, on a thread of its own. A member's name is its
 * endpoint. When a lookup fails or finds nobody, the last good list stays. */
#ifndef COVEY_DISCOVERY_DISCOVERY_H
#define COVEY_DISCOVERY_DISCOVERY_H

#include "discovery/settings.h"

struct discovery;

covey_status discovery_start(const struct discovery_settings *settings,
                             struct discovery **discovery, covey_error *error);

/* Withdraws this node from etcd, and frees the discovery. Takes NULL. */
void discovery_stop(struct discovery *discovery);

#endif
