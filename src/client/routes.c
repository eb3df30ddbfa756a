#include "client/routes.h"

#include "base/resources.h"
#include "client/members.h"
#include "client/servers.h"

enum { DESCRIPTORS_PER_CONNECTION = 4 };

covey_status fail_forked(covey_error *error) {
    return FAIL(error, COVEY_BAD_REQUEST,
                "the client was in use before this process was forked; open a new one");
}

covey_status routes_lock(covey_client *client, covey_error *error) {
    if (!fork_guard_arm(&client->fork_guard))
        return fail_forked(error);
    pthread_mutex_lock(&client->lock);
    covey_status status = connections_start(client, error);
    if (status == COVEY_OK)
        poller_catch_up(&client->poller);
    else
        pthread_mutex_unlock(&client->lock);
    return status;
}

struct server *routes_owner(covey_client *client, covey_bytes key) {
    struct server *owner = members_owner(client, key);
    if (!owner || server_is_ready(owner))
        return owner;
    if (clock_now() < owner->retry_at)
        return NULL;
    /* Saving a hop is not worth the program's last descriptors. */
    if (owner->connection || resources_spare_descriptors() >= DESCRIPTORS_PER_CONNECTION)
        connection_reach(client, owner);
    else
        server_note_failure(client, owner);
    return NULL;
}

struct choice {
    routes_tries *tries;
    const void *context;
    struct server *server;
    unsigned rank;
};

static void consider(struct choice *choice, struct server *server) {
    unsigned tries = choice->tries ? choice->tries(choice->context, server) : 0;
    if (tries == RULED_OUT)
        return;
    unsigned rank = 2 * tries + (server->backoff && !server_is_ready(server));
    if (rank < choice->rank) {
        choice->server = server;
        choice->rank = rank;
    }
}

struct server *routes_choose(const covey_client *client, routes_tries *tries, const void *context) {
    struct choice choice = {.tries = tries, .context = context, .rank = UINT_MAX};
    struct server *seed = client->current;
    for (size_t i = 0; i < client->seed_count && choice.rank > 0; i++) {
        consider(&choice, seed);
        seed = servers_next_seed(client, seed);
    }
    for (struct list *at = client->servers.next; at != &client->servers && choice.rank > 0;
         at = at->next) {
        if (!server_of(at)->is_seed && server_is_ready(server_of(at)))
            consider(&choice, server_of(at));
    }
    return choice.server;
}

struct server *routes_target(covey_client *client, covey_bytes key) {
    struct server *owner = routes_owner(client, key);
    return owner ? owner : routes_choose(client, NULL, NULL);
}
