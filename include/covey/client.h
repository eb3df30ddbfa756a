/* A blocking client of a running cluster. A client is used by one thread at a time and does not
 * survive fork(): open one for each thread and process. It takes no signals and prints nothing.
 *
 * It talks to one endpoint and moves to the next when that one fails. A read, a delete or a flush
 * is then repeated, and a set only if it cannot have been applied. With no endpoint left, a call
 * gives COVEY_UNAVAILABLE at once, and the next call tries them all again. Two kinds of write keep
 * trying until the timeout instead: a delete or a flush that some node may have begun, and any
 * write soon after the client's node has stopped in good order, since it may be restarting. */
#ifndef COVEY_CLIENT_H
#define COVEY_CLIENT_H

#include <covey/types.h>
#include <stdbool.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct covey_client covey_client;

/* `endpoints` is one endpoint, or several separated by commas; tcp:// may be left out. A malformed
 * one gives COVEY_BAD_REQUEST. Nothing is connected until the first request. */
COVEY_API covey_status covey_client_open(const char *endpoints, covey_client **client,
                                         covey_error *error);
COVEY_API void covey_client_close(covey_client *client); /* takes NULL */

/* The longest that each later call may take, failover included (0: five seconds; at most an
 * hour). */
COVEY_API void covey_client_set_timeout(covey_client *client, uint32_t timeout_ms);

/* Uses CURVE from now on. `key_file` is this client's secret certificate and `server_key_file` the
 * cluster's public one, as `covey keygen` writes them. They are read now, and a bad one gives
 * COVEY_BAD_REQUEST. Keys that the nodes do not accept make later calls give COVEY_DENIED. */
COVEY_API covey_status covey_client_set_keys(covey_client *client, const char *key_file,
                                             const char *server_key_file, covey_error *error);

/* The counters of a client's near cache. docs/near-cache.md explains them. */
typedef struct covey_near_stats {
    uint64_t hits;
    uint64_t misses;
    uint64_t recalls;
    uint64_t evictions;
    uint64_t entries;
    uint64_t bytes;
    uint64_t leases;
    uint64_t reserved[5];
} covey_near_stats;

/* With COVEY_OK the caller releases `*value`; otherwise it is NULL. */
COVEY_API covey_status covey_client_get(covey_client *client, const char *group, covey_bytes key,
                                        covey_value **value, covey_error *error);

/* The outcome for one key of several. */
typedef struct covey_result {
    covey_status status;
    covey_value *value; /* with COVEY_OK, and otherwise NULL */
    char *message;      /* with a failure of this key alone, and otherwise NULL */
} covey_result;

/* Reads up to 10,000 keys in one request, and fills in one result for each. COVEY_OK means that
 * every key has its own outcome; after a failure, every result has the call's status. */
COVEY_API covey_status covey_client_get_many(covey_client *client, const char *group,
                                             const covey_bytes *keys, size_t key_count,
                                             covey_result *results, covey_error *error);

/* Releases the results' values and messages. To keep a value, set its field to NULL first. */
COVEY_API void covey_results_release(covey_result *results, size_t count);

/* Writes change the cache on every node and never the source. With COVEY_OK, `*unreached` names
 * the nodes that were missed, is NULL if there are none, and is the caller's to destroy. Pass NULL
 * to ignore it. A `ttl_ms` of 0 means the group's lifetime. */
COVEY_API covey_status covey_client_set(covey_client *client, const char *group, covey_bytes key,
                                        covey_bytes value, uint64_t ttl_ms, covey_names **unreached,
                                        covey_error *error);
COVEY_API covey_status covey_client_delete(covey_client *client, const char *group,
                                           const covey_bytes *keys, size_t key_count,
                                           covey_names **unreached, covey_error *error);
COVEY_API covey_status covey_client_flush(covey_client *client, const char *group,
                                          covey_names **unreached, covey_error *error);

/* True if the last call was a write that failed and may have been applied all the same. */
COVEY_API bool covey_client_outcome_unknown(const covey_client *client);

/* Gives COVEY_OK if some node answers. */
COVEY_API covey_status covey_client_ping(covey_client *client, covey_error *error);

/* The answering node's counters, and its view of the cluster, as JSON text. With COVEY_OK the
 * caller passes `*json` to free(); otherwise it is NULL. */
COVEY_API covey_status covey_client_stats(covey_client *client, char **json, covey_error *error);
COVEY_API covey_status covey_client_cluster(covey_client *client, char **json, covey_error *error);

#ifdef __cplusplus
}
#endif

#endif
