#include "cli/cli.h"

#include "client/call.h"

static enum exit_code run(const struct invocation *invocation) {
    const msgpack_object *pong;
    covey_error error;
    if (call_query(invocation->query, invocation->client, "ping", &pong, &error) != COVEY_OK)
        return report_failure(invocation, &error);
    if (invocation->flags[FLAG_JSON])
        return print_json(pong);
    struct buffer text = {0};
    buffer_print(&text, "Node ");
    put_field(&text, pong, "node");
    buffer_print(&text, ", version ");
    put_field(&text, pong, "version");
    buffer_print(&text, ", answers at ");
    put_visible(&text, covey_text(call_endpoint(invocation->query).text), false);
    buffer_print(&text, "\n");
    return print_text(&text);
}

const struct command ping_command = {
    .name = "ping",
    .operands = "",
    .summary = "check that a node answers",
    .details = "Names the first node that answers, and exits with 3 if none does.",
    .flags = CLIENT_FLAGS,
    .run = run,
};
