/* The requests that are about a node: ping, stats and cluster. */
#include "client/call.h"
#include "client/outcome.h"
#include "wire/json.h"

/* `json` may be NULL. */
static covey_status query(covey_client *client, const char *operation, char **json,
                          covey_error *error) {
    struct call call = {0};
    struct buffer text = {0};
    const msgpack_object *result;
    covey_status status = call_query(&call, client, operation, &result, error);
    if (status == COVEY_OK && json) {
        json_put_msgpack(&text, result);
        buffer_append(&text, "", 1);
    }
    if (text.failed) {
        buffer_free(&text);
        status = FAIL_MEMORY(error);
    }
    if (json)
        *json = text.data;
    call_free(&call);
    return outcome_of_read(client, status);
}

covey_status covey_client_ping(covey_client *client, covey_error *error) {
    return query(client, "ping", NULL, error);
}

covey_status covey_client_stats(covey_client *client, char **json, covey_error *error) {
    return query(client, "stats", json, error);
}

covey_status covey_client_cluster(covey_client *client, char **json, covey_error *error) {
    return query(client, "cluster", json, error);
}
