/* A client's table of servers, and which of them have failed lately. Every call needs the client's
 * lock.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_SERVERS_H
#define COVEY_CLIENT_SERVERS_H

#include "client/state.h"

static inline struct server *server_of(struct list *link) {
    return OWNER_OF(link, struct server, link);
}

/* These two give NULL when out of memory. Seeds are added before any member. */
struct server *servers_add_seed(covey_client *client, const struct endpoint *endpoint);
struct server *servers_add_member(covey_client *client, const char *node, const char *endpoint);

/* The server by which to reach that member, or NULL. */
struct server *servers_find(const covey_client *client, const char *node, const char *endpoint);

/* Their connections must have been closed. */
void servers_free(covey_client *client);

/* The seeds form a circle. */
struct server *servers_next_seed(const covey_client *client, const struct server *seed);

/* Puts the server last, and keeps keys from being routed to it for a time that doubles with each
 * failure in a row. */
void server_note_failure(covey_client *client, struct server *server);

static inline void server_note_answer(struct server *server) {
    server->backoff = server->retry_at = 0;
}

#endif
