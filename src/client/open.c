/* Opening and closing a client, and its settings. */
#include "client/state.h"

#include "base/bounds.h"
#include "transport/async_lookup.h"

#include <errno.h>
#include <stdlib.h>

static covey_status read_endpoints(covey_client *client, const char *endpoints,
                                   covey_error *error) {
    char *copy = strdup(endpoints);
    covey_status status = copy ? COVEY_OK : FAIL_MEMORY(error);
    char *rest = copy;
    for (size_t i = 0; rest && status == COVEY_OK; i++) {
        char *typed = strsep(&rest, ",");
        typed += strspn(typed, " ");
        for (size_t size = strlen(typed); size && typed[size - 1] == ' '; size--)
            typed[size - 1] = '\0';
        status = endpoint_read(typed, false, &client->servers[i].endpoint, error);
    }
    free(copy);
    return status;
}

covey_status covey_client_open(const char *endpoints, covey_client **client, covey_error *error) {
    *client = NULL;
    if (!endpoints)
        return FAIL(error, COVEY_BAD_REQUEST, "no endpoint was given");
    size_t count = 1;
    for (const char *at = endpoints; *at; at++)
        count += *at == ',';
    covey_client *made = calloc(1, sizeof *made + count * sizeof(struct server));
    if (!made)
        return FAIL_MEMORY(error);
    made->server_count = count;
    made->timeout = DEFAULT_TIMEOUT;
    made->zmq = zmq_ctx_new();
    covey_status status = made->zmq
                              ? read_endpoints(made, endpoints, error)
                              : FAIL(error, COVEY_OVERLOADED, "out of memory or file descriptors");
    if (status == COVEY_OK)
        *client = made;
    else
        covey_client_close(made);
    return status;
}

void covey_client_close(covey_client *client) {
    if (!client)
        return;
    channel_close(&client->channel);
    while (client->zmq && zmq_ctx_term(client->zmq) != 0 && zmq_errno() == EINTR)
        continue;
    for (size_t i = 0; i < client->server_count; i++) {
        async_lookup_abandon(client->servers[i].lookup);
        covey_names_destroy(client->servers[i].address);
    }
    reader_free(&client->reader);
    buffer_free(&client->request);
    free(client);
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
    if (status == COVEY_OK) {
        client->credentials = credentials;
        channel_close(&client->channel);
    }
    return status;
}
