/* Adding nodes and groups to a config, by the same rules from YAML and from C. Each is begun,
 * given its settings and added. The config's lists change only when an add succeeds.
 *
 * Private to src/config. */
#ifndef COVEY_CONFIG_BUILD_H
#define COVEY_CONFIG_BUILD_H

#include "config/config.h"

#define CONFIG_MOST_GROUPS 2048

/* `what` is "node" or "group". The copy belongs to the config. */
covey_status config_take_name(covey_config *config, const char *what, const char *name,
                              const char **copy, covey_error *error);

/* Refuses a name that an earlier node or group has, on `first_line` if that is not 0. */
covey_status config_refuse_repeat(const char *what, const char *name, unsigned first_line,
                                  covey_error *error);

covey_status config_begin_node(covey_config *config, const char *name, struct node_config *node,
                               covey_error *error);
covey_status config_add_node(covey_config *config, const struct node_config *node,
                             covey_error *error);

covey_status config_begin_group(covey_config *config, const char *name, struct group_config *group,
                                covey_error *error);
covey_status config_add_group(covey_config *config, const struct group_config *group,
                              covey_error *error);

#endif
