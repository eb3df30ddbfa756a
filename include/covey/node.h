/* A cache node inside your own program. It starts its own threads, takes no signals and prints
 * nothing. A process may hold several. Every call but covey_node_stop is safe from any thread. */
#ifndef COVEY_NODE_H
#define COVEY_NODE_H

#include <covey/config.h>
#include <covey/types.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct covey_node covey_node;

/* Starts the member called `name`. NULL picks the only member, or the one named like this host;
 * with discovery, `name` is the endpoint at which the others reach this node. The node takes the
 * config, also when it fails. A mistake in the config gives COVEY_BAD_REQUEST. */
COVEY_API covey_status covey_node_start(covey_config *config, const char *name, covey_node **node,
                                        covey_error *error);

/* Changes members, groups and their settings, keeping what is cached. The node takes the config.
 * When it is refused, nothing has changed but `reloads_refused` and `reload_failing`. Pass NULL for
 * a config that did not load, to have that counted too. The logger stays the first config's. */
COVEY_API covey_status covey_node_reload(covey_node *node, covey_config *config,
                                         covey_error *error);

/* Leaves the cluster in good order: tells the peers, hands the entries over and finishes the
 * requests under way. It blocks for at most `handoff_time` and five seconds. The node goes on
 * answering, through its peers, until it is stopped. */
COVEY_API void covey_node_leave(covey_node *node);

/* Fails what still waits, waits for running getters, and frees the node. No other call on this
 * node may be running. Takes NULL. */
COVEY_API void covey_node_stop(covey_node *node);

/* Reads a key. A hit touches no socket and no other thread; a miss blocks for at most `timeout_ms`
 * (0: five seconds). With COVEY_OK the caller releases `*value`; otherwise it is NULL. */
COVEY_API covey_status covey_node_get(covey_node *node, const char *group, covey_bytes key,
                                      uint32_t timeout_ms, covey_value **value, covey_error *error);

/* Writes change the cache on every node and never the source. With COVEY_OK, `*unreached` names
 * the nodes that were missed, is NULL if there are none, and is the caller's to destroy. Pass NULL
 * to ignore it. A `ttl_ms` of 0 means the group's lifetime. */
COVEY_API covey_status covey_node_set(covey_node *node, const char *group, covey_bytes key,
                                      covey_bytes value, uint64_t ttl_ms, uint32_t timeout_ms,
                                      covey_names **unreached, covey_error *error);
COVEY_API covey_status covey_node_delete(covey_node *node, const char *group,
                                         const covey_bytes *keys, size_t key_count,
                                         uint32_t timeout_ms, covey_names **unreached,
                                         covey_error *error);
COVEY_API covey_status covey_node_flush(covey_node *node, const char *group, uint32_t timeout_ms,
                                        covey_names **unreached, covey_error *error);

/* Reads one of a group's counters on this node, by the name that `stats` gives it. */
COVEY_API covey_status covey_node_counter(covey_node *node, const char *group, const char *counter,
                                          uint64_t *value, covey_error *error);

#ifdef __cplusplus
}
#endif

#endif
