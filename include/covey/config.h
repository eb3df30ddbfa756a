/* The settings of a cluster, read from YAML or built by a program, and the callbacks that an
 * embedded node calls. A covey_config is used by one thread at a time. */
#ifndef COVEY_CONFIG_H
#define COVEY_CONFIG_H

#include <covey/types.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct covey_config covey_config;

/* No nodes, no groups, every setting at its default. NULL when out of memory. */
COVEY_API covey_config *covey_config_new(void);

/* Reads a YAML file. A mistake gives COVEY_BAD_REQUEST and a message with the file and line. */
COVEY_API covey_status covey_config_load(const char *path, covey_config **config,
                                         covey_error *error);

/* The same for YAML text. Relative paths in it start at the working directory. */
COVEY_API covey_status covey_config_parse(covey_bytes yaml, covey_config **config,
                                          covey_error *error);

COVEY_API void covey_config_destroy(covey_config *config); /* takes NULL */

/* Changes a top-level setting, both written as in YAML: "down_after", "5s". One in a section has a
 * prefix, as in "security.key". A list gains the value. Call it before adding nodes and groups. */
COVEY_API covey_status covey_config_set_option(covey_config *config, const char *name,
                                               const char *value, covey_error *error);

/* Adds a member of the cluster, whose endpoint may leave out tcp://. A node whose config has no
 * members stands alone, with no socket. */
COVEY_API covey_status covey_config_add_node(covey_config *config, const char *name,
                                             const char *endpoint, covey_error *error);

/* Adds a group that may use `memory` bytes on each node. */
COVEY_API covey_status covey_config_add_group(covey_config *config, const char *name,
                                              uint64_t memory, covey_error *error);

/* Changes one of a group's settings, both written as in YAML: "ttl", "5m". */
COVEY_API covey_status covey_config_set_group_option(covey_config *config, const char *group,
                                                     const char *name, const char *value,
                                                     covey_error *error);

/* One load, valid during the getter's call only. A getter that neither gives a value nor fails
 * says that the key does not exist. */
typedef struct covey_load covey_load;
COVEY_API void covey_load_give(covey_load *load, covey_bytes value); /* copies the value */
COVEY_API void covey_load_fail(covey_load *load, const char *message);
/* Replaces the group's lifetime for this answer. With 0 the answer is served and not kept. */
COVEY_API void covey_load_set_ttl(covey_load *load, uint64_t ttl_ms);

/* Loads one key on its owner. It may block. It runs on the group's own threads, several at once,
 * with no lock held, and may read other groups. */
typedef void covey_getter(void *context, covey_bytes key, covey_load *load);

/* Makes `getter` the group's source, with at most `concurrency` calls at once (0: the default). */
COVEY_API covey_status covey_config_set_getter(covey_config *config, const char *group,
                                               covey_getter *getter, void *context,
                                               unsigned concurrency, covey_error *error);

typedef enum covey_eviction_cause {
    COVEY_EVICTED = 0, /* to make room */
    COVEY_EXPIRED = 1,
} covey_eviction_cause;

/* Told of an entry that has left the group, on any thread, with no lock held. It should return
 * quickly and must not wait for the node. The bytes are valid during the call only. */
typedef void covey_eviction_callback(void *context, covey_bytes key, covey_bytes value,
                                     covey_eviction_cause cause);

COVEY_API covey_status covey_config_set_eviction_callback(covey_config *config, const char *group,
                                                          covey_eviction_callback *callback,
                                                          void *context, covey_error *error);

/* Without a logger the node is silent. */
COVEY_API void covey_config_set_logger(covey_config *config, covey_logger *logger, void *context);

#ifdef __cplusplus
}
#endif

#endif
