/* Membership in etcd v3, through its JSON gateway. A node keeps the key PREFIX + ENDPOINT, whose
 * value is its endpoint, under a lease. Used by one thread at a time.
 *
 * Private to src/discovery. */
#ifndef COVEY_DISCOVERY_ETCD_H
#define COVEY_DISCOVERY_ETCD_H

#include "discovery/settings.h"

struct etcd;

/* `settings` must outlive it. A call returns early once `stop_wakeup` has been signalled. */
covey_status etcd_new(const struct discovery_settings *settings, int stop_wakeup,
                      struct etcd **etcd, covey_error *error);

/* Gives up the lease, if etcd can be reached. Takes NULL. */
void etcd_destroy(struct etcd *etcd);

/* Registers this node, or renews its lease, and adds the members' endpoints to the list. */
covey_status etcd_list(struct etcd *etcd, covey_names **endpoints, covey_error *error);

/* Waits until the members have changed since etcd_list, or it is time to renew. False if it could
 * not wait. */
bool etcd_watch(struct etcd *etcd);

#endif
