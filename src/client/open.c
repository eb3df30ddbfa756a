/* Opening and closing a client, and its settings. */
#include "base/random.h"
#include "client/lease_thread.h"
#include "client/members.h"
#include "client/near.h"
#include "client/renewals.h"
#include "client/routes.h"
#include "client/servers.h"

#include <stdlib.h>

/* A node takes three, and three more with a near cache. libzmq's default allows for 170 nodes. */
enum { MOST_SOCKETS = 4096 };

static covey_status read_endpoints(covey_client *client, const char *endpoints,
                                   covey_error *error) {
    char *copy = strdup(endpoints);
    covey_status status = copy ? COVEY_OK : FAIL_MEMORY(error);
    for (char *rest = copy; rest && status == COVEY_OK;) {
        char *typed = strsep(&rest, ",");
        typed += strspn(typed, " ");
        for (size_t size = strlen(typed); size && typed[size - 1] == ' '; size--)
            typed[size - 1] = '\0';
        struct endpoint endpoint;
        status = endpoint_read(typed, false, &endpoint, error);
        if (status == COVEY_OK && !servers_add_seed(client, &endpoint))
            status = FAIL_MEMORY(error);
    }
    free(copy);
    return status;
}

covey_status covey_client_open(const char *endpoints, covey_client **client, covey_error *error) {
    *client = NULL;
    if (!endpoints)
        return FAIL(error, COVEY_BAD_REQUEST, "no endpoint was given");
    covey_client *made = aligned_alloc(alignof(covey_client), sizeof *made);
    if (!made)
        return FAIL_MEMORY(error);
    *made = (covey_client){.timeout = DEFAULT_TIMEOUT,
                           .identity = random_seed(),
                           .last_id = LAST_RESERVED_ID,
                           .most_sockets = MOST_SOCKETS,
                           .routes = true};
    fork_guard_init(&made->fork_guard);
    pthread_mutex_init(&made->lock, NULL);
    list_init(&made->servers);
    list_init(&made->connections);
    renewals_init(made);
    covey_status status = read_endpoints(made, endpoints, error);
    if (status == COVEY_OK)
        *client = made;
    else
        covey_client_close(made);
    return status;
}

void covey_client_close(covey_client *client) {
    /* In a child the locks may be held by threads that are gone, and the sockets are the parent's.
     */
    if (!client || fork_guard_is_tripped(&client->fork_guard))
        return;
    pthread_mutex_lock(&client->lock);
    client->is_closing = true;
    lease_thread_end_leases(client);
    pthread_mutex_unlock(&client->lock);
    renewals_stop(client);
    lease_thread_join(client);
    connections_stop(client);
    members_forget(client);
    servers_free(client);
    near_destroy(client->near);
    fork_guard_destroy(&client->fork_guard);
    pthread_mutex_destroy(&client->lock);
    explicit_bzero(&client->credentials, sizeof client->credentials);
    free(client);
}

/* A setting does not tie the client to its process, as a request does. */
static covey_status lock_settings(covey_client *client, covey_error *error) {
    if (fork_guard_is_tripped(&client->fork_guard))
        return fail_forked(error);
    pthread_mutex_lock(&client->lock);
    return COVEY_OK;
}

void covey_client_set_timeout(covey_client *client, uint32_t timeout_ms) {
    client->timeout =
        timeout_ms ? LESSER(micros_from_ms(timeout_ms), LIMIT_TIMEOUT) : DEFAULT_TIMEOUT;
}

covey_status covey_client_set_keys(covey_client *client, const char *key_file,
                                   const char *server_key_file, covey_error *error) {
    struct credentials credentials;
    if (!key_file || !server_key_file)
        return FAIL(error, COVEY_BAD_REQUEST, "a client needs both its key and the server key");
    covey_status status = curve_read_pair(key_file, &credentials.own, error);
    if (status == COVEY_OK)
        status = curve_read_public(server_key_file, &credentials.server, error);
    if (status != COVEY_OK || (status = lock_settings(client, error)) != COVEY_OK)
        return status;
    client->credentials = credentials;
    connections_retire(client, true);
    lease_thread_end_leases(client);
    LIST_EACH (at, &client->servers) /* they may have failed for want of these keys */
        server_note_answer(server_of(at));
    pthread_mutex_unlock(&client->lock);
    return COVEY_OK;
}

void covey_client_set_routing(covey_client *client, bool routes) {
    if (lock_settings(client, NULL) != COVEY_OK)
        return;
    if (routes != client->routes) {
        client->routes = routes;
        members_forget(client);
        connections_retire(client, false);
        lease_thread_end_leases(client);
    }
    pthread_mutex_unlock(&client->lock);
}

covey_status covey_client_set_near_cache(covey_client *client, size_t bytes, covey_error *error) {
    covey_status status = lock_settings(client, error);
    if (status != COVEY_OK)
        return status;
    struct near *near = client->near;
    if (near)
        status = FAIL(error, COVEY_BAD_REQUEST, "the client has a near cache already");
    else if (bytes > 0 && !(near = near_new(bytes, random_seed())))
        status = FAIL_MEMORY(error);
    client->near = near;
    pthread_mutex_unlock(&client->lock);
    return status;
}

covey_near_stats covey_client_near_stats(covey_client *client) {
    struct near *near = near_of(client);
    return near ? near_stats(near) : (covey_near_stats){0};
}
