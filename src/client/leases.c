#include "client/leases.h"

#include "client/lease_thread.h"
#include "client/members.h"
#include "client/routes.h"

#define LONGEST_WAIT (2 * SECOND)
#define RETRY_WITHOUT_RESOURCES (100 * MILLISECOND)

enum { TIMEOUT_PER_WAIT = 20 };

/* Through a proxy no recall would come, so only a direct connection's node is asked. */
static void want_lease(covey_client *client, struct server *server, micros now) {
    if (server->wants_lease || now < server->lease_retry_at || !server->connection ||
        !server->connection->is_direct)
        return;
    if (!server->lease)
        server->lease = near_add_lease(client->near);
    if (server->lease && lease_thread_add(client, server, &server->connection->address))
        return;
    server->lease_retry_at = now + RETRY_WITHOUT_RESOURCES;
    server->lease_is_settled = true;
}

struct near_request leases_begin_request(covey_client *client, struct server *server, micros now) {
    want_lease(client, server, now);
    return near_begin_request(server->lease, now);
}

static bool awaits_members(covey_client *client) {
    if (!client->routes || client->members.were_asked)
        return false;
    struct server *server;
    while (!(server = routes_choose(client, NULL, NULL))->backoff) {
        if (connection_reach(client, server)) {
            connection_refresh_members(server->connection);
            return server->connection && !client->members.were_asked;
        }
        if (!server->backoff)
            break; /* out of memory */
    }
    return false;
}

static bool awaits_lease(covey_client *client, covey_bytes key) {
    struct server *server = members_owner(client, key);
    if (!server)
        server = routes_choose(client, NULL, NULL);
    if (server->lease_is_settled || server->backoff)
        return false;
    if (server->is_listed)
        routes_owner(client, key);
    else
        connection_reach(client, server);
    want_lease(client, server, clock_now());
    return server->connection && !server->lease_is_settled;
}

/* It sets all that it can under way, so that the waits do not add up. */
static bool must_wait(covey_client *client, const covey_bytes *keys, size_t count) {
    if (client->leases.has_waited_in_vain)
        return false;
    if (awaits_members(client))
        return true;
    bool waits = false;
    for (size_t i = 0; i < count; i++)
        waits |= awaits_lease(client, keys[i]);
    return waits;
}

void leases_await(covey_client *client, const covey_bytes *keys, size_t count) {
    if (routes_lock(client, NULL) != COVEY_OK)
        return; /* the read will say why */
    micros timeout = client->timeout;
    micros until = clock_now() + LESSER(timeout / TIMEOUT_PER_WAIT, LONGEST_WAIT);
    struct waiter waiter;
    waiter_init(&waiter);
    while (must_wait(client, keys, LESSER(count, LIMIT_KEYS))) {
        if (clock_now() >= until)
            client->leases.has_waited_in_vain = true;
        else
            poller_wait(&client->poller, &waiter, until);
    }
    waiter_destroy(&waiter);
    pthread_mutex_unlock(&client->lock);
}

void leases_drop_copies(covey_client *client, const char *group, const covey_bytes *keys,
                        size_t count) {
    struct near *near = near_of(client);
    if (near)
        near_drop(near, covey_text(group), keys, count);
}
