#include "cli/cli.h"

#include "client/call.h"

static enum exit_code run(const struct invocation *invocation) {
    if (invocation->flags[FLAG_WAIT])
        return cluster_wait(invocation);
    const msgpack_object *view;
    covey_error error;
    if (call_query(invocation->query, invocation->client, "cluster", &view, &error) != COVEY_OK)
        return report_failure(invocation, &error);
    return view_print(invocation, view);
}

const struct command cluster_command = {
    .name = "cluster",
    .operands = "",
    .summary = "show the nodes and their states",
    .details =
        "Shows the cluster as the node that answers sees it: each node's state and share of\n"
        "the keys, whether it is settled, and whether member lists or groups differ.\n\n"
        "--wait is for a script that restarts one node after another. It asks every node that\n"
        "it can reach, until each sees all members up and the cluster settled. If TIME runs\n"
        "out, it says what is still wrong and exits with 3.",
    .flags = CLIENT_FLAGS | TAKES(FLAG_WAIT),
    .run = run,
};
