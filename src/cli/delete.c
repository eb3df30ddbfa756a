#include "cli/cli.h"

#include <stdlib.h>

static enum exit_code run(const struct invocation *invocation) {
    covey_bytes *keys = operand_keys(invocation);
    if (!keys)
        return report_no_memory(invocation);
    covey_names *unreached;
    covey_error error;
    covey_status status = covey_client_delete(invocation->client, invocation->operands[0], keys,
                                              invocation->operand_count - 1, &unreached, &error);
    free(keys);
    return report_write(invocation, status, unreached, &error);
}

const struct command delete_command = {
    .name = "delete",
    .operands = "GROUP KEY...",
    .summary = "drop keys from the cache",
    .details =
        "Drops the keys on every node, so that the next get loads them again. A key that is\n"
        "not cached is no error.",
    .least_operands = 2,
    .most_operands = SIZE_MAX,
    .flags = CLIENT_FLAGS,
    .run = run,
};
