/* Which source serves which group. A reload keeps a source whose settings are the same, and lets
 * one that it replaces finish the loads that it has started. */
#ifndef COVEY_NODE_SOURCES_H
#define COVEY_NODE_SOURCES_H

#include "node/state.h"

struct sources;

/* NULL when out of memory. */
struct sources *sources_new(covey_node *node);

/* Fails every load, and those that come later. It waits for running getters. */
void sources_stop(struct sources *sources);
void sources_destroy(struct sources *sources); /* both take NULL */

/* The cache_host's `load` and `reprioritize`. Thread-safe. */
void sources_load(struct sources *sources, struct group *group, struct list *loads);
void sources_reprioritize(struct sources *sources, struct group *group, covey_load *load);

/* A change of groups comes in two steps, so that it happens wholly or not at all. Both are for one
 * thread at a time. sources_prepare does all that can fail; sources_commit or sources_abandon must
 * follow if it succeeds. sources_commit takes the config, unless it is the node's first. */
covey_status sources_prepare(struct sources *sources, covey_config *config, covey_error *error);
void sources_commit(struct sources *sources, struct deferred_work *work);
void sources_abandon(struct sources *sources);

#endif
