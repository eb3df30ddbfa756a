#include "cli/cli.h"

static enum exit_code run(const struct invocation *invocation) {
    covey_names *unreached;
    covey_error error;
    covey_status status =
        covey_client_flush(invocation->client, invocation->operands[0], &unreached, &error);
    return report_write(invocation, status, unreached, &error);
}

const struct command flush_command = {
    .name = "flush",
    .operands = "GROUP",
    .summary = "drop all of a group from the cache",
    .details = "Drops every entry of the group on every node. The source is not changed.",
    .least_operands = 1,
    .most_operands = 1,
    .flags = CLIENT_FLAGS,
    .run = run,
};
