/* A thread's own failed write counts first, or another thread's call could hide it. Failing that,
 * the client's last call counts: a program that takes turns with a client may ask on any thread. */
#include "client/outcome.h"

enum { REMEMBERED_CLIENTS = 16 };

/* The clients on which this thread's last call was a failed write, the oldest first. They are named
 * by identity, since a closed client's address may come again. */
static _Thread_local struct {
    size_t count;
    struct {
        uint64_t identity;
        bool is_unknown;
    } clients[REMEMBERED_CLIENTS];
} failed;

/* `failed.count` if it is not there. */
static size_t find(const covey_client *client) {
    size_t at = 0;
    while (at < failed.count && failed.clients[at].identity != client->identity)
        at++;
    return at;
}

static void forget(size_t at) {
    if (at == failed.count)
        return;
    for (failed.count--; at < failed.count; at++)
        failed.clients[at] = failed.clients[at + 1];
}

covey_status outcome_of_read(covey_client *client, covey_status status) {
    if (!client->has_failed_write)
        return status;
    forget(find(client));
    if (client->outcome_unknown)
        client->outcome_unknown = false;
    return status;
}

covey_status outcome_of_write(covey_client *client, covey_status status, bool may_be_applied,
                              covey_error *error) {
    if (status == COVEY_OK)
        return outcome_of_read(client, status);
    forget(find(client));
    if (failed.count == REMEMBERED_CLIENTS)
        forget(0);
    failed.clients[failed.count].identity = client->identity;
    failed.clients[failed.count++].is_unknown = may_be_applied;
    client->has_failed_write = true;
    client->outcome_unknown = may_be_applied;
    if (!may_be_applied || !error)
        return status;
    return FAIL(error, status, "the write may or may not have been applied: %s", error->message);
}

bool covey_client_outcome_unknown(const covey_client *client) {
    size_t at = find(client);
    return at < failed.count ? failed.clients[at].is_unknown : client->outcome_unknown;
}
