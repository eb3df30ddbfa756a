/* The settings as the node reads them. Strings and arrays belong to the config and last until it
 * is destroyed. Defaults are filled in, paths are absolute, and a string that was left out is NULL.
 * Once a node has a config, nothing changes it. */
#ifndef COVEY_CONFIG_CONFIG_H
#define COVEY_CONFIG_CONFIG_H

#include "cache/policy.h"
#include "config/security.h"
#include "discovery/settings.h"

#include <covey/config.h>

struct node_config {
    const char *name;
    const char *endpoint; /* where the others reach it */
    const char *bind;     /* where it listens, if that differs */
    const char *http;
    unsigned weight;
    unsigned line;
};

struct group_config {
    const char *name;
    struct policy policy;
    struct source_settings source; /* `type` is NULL in a group without one */
    covey_eviction_callback *on_eviction;
    void *eviction_context;
    unsigned line;
};

/* A path that came from the environment, and what a message shows in its place. */
struct redacted_path {
    const char *path;
    const char *written;
    const struct redacted_path *next;
};

struct covey_config {
    const char *file; /* as the user named it, for messages */
    const char *cluster;
    struct node_config *nodes;
    size_t node_count;
    struct group_config *groups;
    size_t group_count;
    struct discovery_config discovery;
    struct security_config security;
    struct gateway_config gateway;

    unsigned workers; /* 0: from the CPUs */
    unsigned ring_points;
    micros down_after;
    uint64_t handoff_rate; /* bytes a second */
    micros handoff_time;
    uint64_t max_value; /* for groups that give none */
    covey_log_level log;

    covey_logger *logger;
    void *logger_context;
    const struct redacted_path *redacted_paths;
    struct config_memory *memory; /* all that the pointers above lead to */
};

static inline bool config_discovers(const covey_config *config) {
    return config->discovery.dns || config->discovery.etcd.count;
}

/* Where the node serves HTTP, or NULL. */
static inline const char *config_http_address(const covey_config *config,
                                              const struct node_config *node) {
    return node->http ? node->http : config->gateway.listen;
}

/* Whether only this machine can reach a checked endpoint, or host:port. No name is resolved. */
bool config_endpoint_is_local(const char *endpoint);
bool config_address_is_local(const char *address);

/* Works out which node this process is, as covey_node_start describes. With discovery, `name` is
 * an endpoint and is the node's name too. With neither nodes nor discovery, the node is called
 * "local" and has no endpoint. The strings in `self` belong to the config. */
covey_status config_find_self(covey_config *config, const char *name, struct node_config *self,
                              covey_error *error);

/* Has each group's source check its settings (that a query prepares, say), and puts the file, the
 * line and the group in front of the message. A server that is down is only a warning. */
covey_status config_check_sources(const covey_config *config, const struct log *log,
                                  covey_error *error);
/* The same, but a source that does not work now gives COVEY_UNAVAILABLE. */
covey_status config_check_sources_strictly(const covey_config *config, const struct log *log,
                                           covey_error *error);

/* Reads the files that `security`, `gateway`, `discovery` and the loader sources name. */
covey_status config_read_keys(covey_config *config, covey_error *error);

/* Refuses a node that would listen beyond loopback with no keys, or serve HTTP there with no token,
 * unless the config says that it is insecure. */
covey_status config_check_exposure(const covey_config *config, const struct node_config *node,
                                   covey_error *error);

bool config_same_source(const struct source_settings *a, const struct source_settings *b);

/* The name of a setting that differs and that a running node cannot change, or NULL. */
const char *config_needs_restart(const covey_config *running, const struct node_config *self,
                                 const covey_config *next, const struct node_config *next_self);

#endif
