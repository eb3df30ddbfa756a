/* Membership in etcd. A node keeps the key PREFIX + ENDPOINT, whose value is its endpoint, under a
 * lease. Used by one thread at a time.
 *
 * Private to src/discovery. */
#ifndef COVEY_DISCOVERY_ETCD_H
#define COVEY_DISCOVERY_ETCD_H

#include "discovery/listing.h"
#include "discovery/settings.h"

struct etcd;

/* `config` and `self` must outlive it. A call returns early once the wakeup `stop` has been
 * signalled. After a failure, too, `*etcd` is for etcd_destroy. */
covey_status etcd_new(const struct discovery_config *config, const char *self, int stop,
                      struct etcd **etcd, covey_error *error);

/* Gives up the lease, if etcd answers promptly. Takes NULL. */
void etcd_destroy(struct etcd *etcd);

/* Registers this node, or renews its lease, and reads the members. */
void etcd_list(struct etcd *etcd, struct listing *listing);

/* Waits until it is time for etcd_list again: to renew, to try again, or because the members have
 * changed. */
void etcd_wait(struct etcd *etcd);

/* Whether etcd would let a node read and write its keys. It changes nothing. */
covey_status etcd_check(const struct discovery_config *config, covey_error *error);

#endif
