#include "client/servers.h"

#include "transport/async_lookup.h"

#include <stdio.h>
#include <stdlib.h>

#define FIRST_BACKOFF SECOND
#define LONGEST_BACKOFF (30 * SECOND)

static struct server *add(covey_client *client) {
    struct server *server = calloc(1, sizeof *server);
    if (server)
        list_append(&client->servers, &server->link);
    return server;
}

struct server *servers_add_seed(covey_client *client, const struct endpoint *endpoint) {
    struct server *seed = add(client);
    if (!seed)
        return NULL;
    seed->endpoint = *endpoint;
    seed->is_seed = true;
    if (client->seed_count++ == 0)
        client->current = seed;
    return seed;
}

/* A seed at which the member has answered is known to work, and its listed endpoint is not. */
struct server *servers_find(const covey_client *client, const char *node, const char *endpoint) {
    struct server *found = NULL;
    LIST_EACH (at, &client->servers) {
        struct server *server = server_of(at);
        bool has_name = strcmp(server->node, node) == 0;
        bool has_endpoint = strcmp(server->endpoint.text, endpoint) == 0;
        if (server->is_seed && has_name && !server->backoff)
            return server;
        if (!found && (server->is_seed ? has_name || has_endpoint : has_name && has_endpoint))
            found = server;
    }
    return found;
}

/* Members come and go for as long as a program runs, so the table must not only grow. */
static struct server *reuse(const covey_client *client) {
    LIST_EACH (at, &client->servers) {
        struct server *server = server_of(at);
        if (server->is_seed || server->is_listed || server->connection || server->wants_lease)
            continue;
        async_lookup_abandon(server->lookup);
        *server = (struct server){.link = server->link, .lease = server->lease};
        return server;
    }
    return NULL;
}

struct server *servers_add_member(covey_client *client, const char *node, const char *endpoint) {
    struct server *server = reuse(client);
    if (!server && !(server = add(client)))
        return NULL;
    snprintf(server->endpoint.text, sizeof server->endpoint.text, "%s", endpoint);
    snprintf(server->node, sizeof server->node, "%s", node);
    return server;
}

void servers_free(covey_client *client) {
    for (struct list *at; (at = list_take(&client->servers));) {
        async_lookup_abandon(server_of(at)->lookup);
        free(server_of(at));
    }
}

struct server *servers_next_seed(const covey_client *client, const struct server *seed) {
    struct list *next = seed->link.next;
    bool is_last = next == &client->servers || !server_of(next)->is_seed;
    return server_of(is_last ? client->servers.next : next);
}

void server_note_failure(covey_client *client, struct server *server) {
    micros now = clock_now();
    if (server == client->current)
        client->current = servers_next_seed(client, server);
    if (now < server->retry_at) /* the threads that meet one failure count it once */
        return;
    server->backoff =
        server->backoff ? LESSER(2 * server->backoff, LONGEST_BACKOFF) : FIRST_BACKOFF;
    server->retry_at = now + server->backoff;
    client->members.refresh_at = 0;
}
