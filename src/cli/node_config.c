/* The config file, as `serve` and `check` both read it. */
#include "cli/cli.h"

#include "config/config.h"

/* Returns what is wrong, or NULL. */
static const char *find_mismatch(const struct invocation *invocation, const covey_config *config) {
    if (config_discovers(config) && invocation->flags[FLAG_NODE])
        return "uses discovery, so a node is named by --endpoint, not --node";
    if (config_discovers(config))
        return NULL;
    if (config->node_count == 0)
        return "has neither `nodes` nor `discovery`, so a node would have nowhere to listen";
    if (invocation->flags[FLAG_OWN_ENDPOINT])
        return "lists its nodes, so choose one with --node; --endpoint goes with `discovery`";
    return NULL;
}

covey_status node_config_load(const struct invocation *invocation, covey_config **config,
                              covey_error *error) {
    const char *file = invocation->operands[0];
    covey_status status = covey_config_load(file, config, error);
    const char *mismatch = status == COVEY_OK ? find_mismatch(invocation, *config) : NULL;
    if (!mismatch)
        return status;
    covey_config_destroy(*config);
    *config = NULL;
    return FAIL(error, COVEY_BAD_REQUEST, "%s %s", file, mismatch);
}

const char *node_config_name(const struct invocation *invocation) {
    const char *name = invocation->flags[FLAG_NODE];
    return name ? name : invocation->flags[FLAG_OWN_ENDPOINT];
}
