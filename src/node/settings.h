/* Bringing a config into force, at the start and at each reload. */
#ifndef COVEY_NODE_SETTINGS_H
#define COVEY_NODE_SETTINGS_H

#include "node/state.h"

/* Fills in the node's `self` and `name` from its first config. */
covey_status settings_find_self(covey_node *node, const char *name, covey_error *error);

/* Reads the config's keys, and finds the mistakes that show only outside the file, but for
 * those in its sources, which can take seconds. */
covey_status settings_check(const covey_node *node, covey_config *config,
                            const struct node_config *self, covey_error *error);

/* Sets the keys, the members and the groups, wholly or not at all. If it succeeds, it has taken the
 * config, unless that is the node's first. */
covey_status settings_apply(covey_node *node, covey_config *config, covey_error *error);

#endif
