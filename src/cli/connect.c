/* A client, as the flags and the environment describe it. */
#include "cli/cli.h"

#include "base/bounds.h"
#include "client/call.h"

#include <stdlib.h>

#define DEFAULT_ENDPOINT "tcp://127.0.0.1:7001"

/* NULL if neither is given. */
static const char *flag_or_variable(const struct invocation *invocation, enum flag flag,
                                    const char *name) {
    const char *variable = getenv(name);
    if (invocation->flags[flag])
        return invocation->flags[flag];
    return variable && variable[0] ? variable : NULL;
}

static covey_status set_keys(const struct invocation *invocation, covey_client *client,
                             covey_error *error) {
    const char *key = flag_or_variable(invocation, FLAG_KEY, "COVEY_KEY");
    const char *server_key = flag_or_variable(invocation, FLAG_SERVER_KEY, "COVEY_SERVER_KEY");
    if (!key != !server_key)
        return FAIL(error, COVEY_BAD_REQUEST,
                    "--key ($COVEY_KEY) and --server-key ($COVEY_SERVER_KEY) go together");
    return key ? covey_client_set_keys(client, key, server_key, error) : COVEY_OK;
}

const char *given_endpoints(const struct invocation *invocation) {
    const char *endpoints = flag_or_variable(invocation, FLAG_ENDPOINT, "COVEY_ENDPOINT");
    return endpoints ? endpoints : DEFAULT_ENDPOINT;
}

covey_status connect_client(const struct invocation *invocation, const char *endpoints,
                            covey_client **client, covey_error *error) {
    uint64_t timeout_ms;
    covey_status status = flag_milliseconds(invocation, FLAG_TIMEOUT, &timeout_ms, error);
    if (status != COVEY_OK)
        return status;
    if (micros_from_ms(timeout_ms) > LIMIT_TIMEOUT)
        return FAIL(error, COVEY_BAD_REQUEST, "--timeout can be an hour at most");
    status = covey_client_open(endpoints, client, error);
    if (status != COVEY_OK && endpoints == getenv("COVEY_ENDPOINT"))
        return FAIL(error, status, "COVEY_ENDPOINT: %s", error->message);
    if (status != COVEY_OK)
        return status;
    covey_client_set_timeout(*client, (uint32_t)timeout_ms);
    covey_client_set_routing(*client, false); /* a command talks to the node that it was given */
    client_expect_restart(*client);
    return set_keys(invocation, *client, error);
}
