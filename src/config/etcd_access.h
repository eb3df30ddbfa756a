/* Checking the settings with which nodes reach etcd, as far as that can be done without it.
 *
 * Private to src/config. */
#ifndef COVEY_CONFIG_ETCD_ACCESS_H
#define COVEY_CONFIG_ETCD_ACCESS_H

#include "base/status.h"
#include "discovery/settings.h"

/* It reads the TLS files, and keeps nothing of them. */
covey_status etcd_access_check(const struct discovery_config *config, covey_error *error);

#endif
