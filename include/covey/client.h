/* A blocking client of a running cluster. It takes no signals and prints nothing.
 *
 * Any number of threads may share a client, and they share one connection to each node. Every call
 * but covey_client_close may overlap any other, the setters too. A call is no place to cancel a
 * thread. A client that has made a request does not survive fork(): in the child its calls give
 * COVEY_BAD_REQUEST, and closing it does nothing.
 *
 * It sends each key to its owner, and moves to another node when that one fails. A read, a delete
 * or a flush is then repeated, and a set or a swap only if it cannot have been applied. With no
 * node left, a call gives COVEY_UNAVAILABLE at once, and the next call tries them all again. Two
 * kinds of write keep trying until the timeout instead: a delete or a flush that some node may have
 * begun, and any write soon after a node has stopped in good order, since it may be restarting. */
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
/* No other call may be under way. It takes NULL. With a near cache it gives the leases back, and
 * waits up to 100 ms for the nodes to confirm. */
COVEY_API void covey_client_close(covey_client *client);

/* The longest that each later call may take, failover included (0: five seconds; at most an
 * hour). */
COVEY_API void covey_client_set_timeout(covey_client *client, uint32_t timeout_ms);

/* Uses CURVE from now on. `key_file` is this client's secret certificate and `server_key_file` the
 * cluster's public one, as `covey keygen` writes them. They are read now, and a bad one gives
 * COVEY_BAD_REQUEST. Keys that the nodes do not accept make later calls give COVEY_DENIED. */
COVEY_API covey_status covey_client_set_keys(covey_client *client, const char *key_file,
                                             const char *server_key_file, covey_error *error);

/* With false, the client talks only to the endpoints that it was given. With true, the default, it
 * learns the members and connects in the background to the owners of the keys that it is asked
 * for. A member that cannot be reached from here delays no call. */
COVEY_API void covey_client_set_routing(covey_client *client, bool routes);

/* Keeps up to `bytes` of the values that it reads from groups with a `near_lease`, and serves them
 * with no request. No write is answered while such a copy could still be served. 0 does nothing. A
 * client that has a near cache keeps it, and another call gives COVEY_BAD_REQUEST. */
COVEY_API covey_status covey_client_set_near_cache(covey_client *client, size_t bytes,
                                                   covey_error *error);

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

/* All zero without a near cache. */
COVEY_API covey_near_stats covey_client_near_stats(covey_client *client);

/* With COVEY_OK the caller releases `*value`; otherwise it is NULL. */
COVEY_API covey_status covey_client_get(covey_client *client, const char *group, covey_bytes key,
                                        covey_value **value, covey_error *error);

/* The outcome for one key of several. */
typedef struct covey_result {
    covey_status status;
    covey_value *value; /* with COVEY_OK, and otherwise NULL */
    char *message;      /* with a failure of this key alone, and otherwise NULL */
} covey_result;

/* Reads up to 10,000 keys, from all their owners at once, and fills in one result for each.
 * COVEY_OK means that every key has its own outcome; after a failure, every result has the call's
 * status. */
COVEY_API covey_status covey_client_get_many(covey_client *client, const char *group,
                                             const covey_bytes *keys, size_t key_count,
                                             covey_result *results, covey_error *error);

/* Releases the results' values and messages. To keep a value, set its field to NULL first. */
COVEY_API void covey_results_release(covey_result *results, size_t count);

/* One computation, valid during the callback only. A callback that neither gives a value nor fails
 * means COVEY_NOT_FOUND, which is not cached. */
typedef struct covey_computation covey_computation;
COVEY_API void covey_computation_give(covey_computation *computation,
                                      covey_bytes value); /* copies the value */
COVEY_API void covey_computation_fail(covey_computation *computation, const char *message);

/* Runs on the calling thread, with no lock held, for as long as it needs. It may use the client for
 * other keys, but two computations that need each other wait for ever. It must return: it may not
 * throw, jump out or end its thread. */
typedef void covey_compute(void *context, covey_bytes key, covey_computation *computation);

/* Reads a key or, if it is missing, computes it and stores it for `ttl_ms` (0: the group's
 * lifetime). One caller in the whole cluster computes, and the others wait for it, also past the
 * timeout. If no node can be reached, each computes and nothing is stored. A failed computation
 * gives the stale value if the group allows that, and otherwise COVEY_SOURCE_ERROR. With COVEY_OK
 * the caller releases `*value`; otherwise it is NULL. */
COVEY_API covey_status covey_client_get_or_set(covey_client *client, const char *group,
                                               covey_bytes key, covey_compute *compute,
                                               void *context, uint64_t ttl_ms, covey_value **value,
                                               covey_error *error);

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

/* Stores `value` if the key holds `expected`, atomically, in a group with no source. In both, NULL
 * stands for an absent key. With a `ttl_ms` of 0 a replaced value keeps its expiry. With COVEY_OK,
 * `*swapped` says whether it was stored, and `*held` is what the key holds now: NULL if it is
 * absent, and otherwise the caller's to release. Pass NULL to ignore either. */
COVEY_API covey_status covey_client_swap(covey_client *client, const char *group, covey_bytes key,
                                         const covey_bytes *expected, const covey_bytes *value,
                                         uint64_t ttl_ms, bool *swapped, covey_value **held,
                                         covey_names **unreached, covey_error *error);

/* True if a write has failed and may have been applied all the same. It speaks of this thread's
 * last call on the client if that was a failed write, and otherwise of the client's last call. */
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
