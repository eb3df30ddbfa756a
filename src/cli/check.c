#include "cli/cli.h"

#include "config/config.h"
#include "config/message.h"
#include "discovery/discovery.h"
#include "http/gateway.h"

static void warn(void *context, covey_log_level level, const char *line) {
    (void)context;
    (void)level;
    print_error("warning: %s", line);
}

static const char *plural(size_t count) {
    return count == 1 ? "" : "s";
}

static enum exit_code summarise(const char *file, const covey_config *config) {
    struct buffer text = {0};
    put_visible(&text, covey_text(file), false);
    if (config_discovers(config))
        buffer_print(&text, " is valid: nodes from %s", config->discovery.dns ? "DNS" : "etcd");
    else
        buffer_print(&text, " is valid: %zu node%s", config->node_count,
                     plural(config->node_count));
    buffer_print(&text, ", %zu group%s\n", config->group_count, plural(config->group_count));
    return print_text(&text);
}

static covey_status check_node(const covey_config *config, const struct node_config *node,
                               covey_error *error) {
    covey_status status = config_check_exposure(config, node, error);
    return status == COVEY_OK ? gateway_check(config, node, error) : status;
}

/* Without a name, the file may be checked on a machine that is none of its nodes. */
static covey_status check_nodes(covey_config *config, const char *name, covey_error *error) {
    struct node_config self = {.name = "any"};
    covey_status status = name ? config_find_self(config, name, &self, error) : COVEY_OK;
    if (name || config_discovers(config))
        return status == COVEY_OK ? check_node(config, &self, error) : status;
    for (size_t i = 0; i < config->node_count && status == COVEY_OK; i++)
        status = check_node(config, &config->nodes[i], error);
    return status;
}

static enum exit_code run(const struct invocation *invocation) {
    struct log log = {.write = warn, .level = COVEY_LOG_WARNING};
    covey_config *config = NULL;
    covey_error error;
    covey_status status = node_config_load(invocation, &config, &error);
    if (status == COVEY_OK)
        status = config_read_keys(config, &error);
    if (status == COVEY_OK)
        status = check_nodes(config, node_config_name(invocation), &error);
    if (status == COVEY_OK)
        status = invocation->flags[FLAG_STRICT]
                     ? config_check_sources_strictly(config, &log, &error)
                     : config_check_sources(config, &log, &error);
    if (status == COVEY_OK) {
        status = discovery_check(&config->discovery, &log, &error);
        message_locate(&error, status, config->file, config->discovery.line);
    }
    enum exit_code code = status == COVEY_OK ? summarise(invocation->operands[0], config)
                                             : report_failure(invocation, &error);
    covey_config_destroy(config);
    return code;
}

const struct command check_command = {
    .name = "check",
    .operands = "FILE",
    .summary = "check a config file without serving",
    .details =
        "Finds the mistakes that `covey serve` would refuse the file for, such as an unknown\n"
        "setting or a query that does not prepare. It listens on nothing.\n\n"
        "A server that is down or refuses the source is only a warning, since a node starts\n"
        "without it. With --strict it is a failure.",
    .least_operands = 1,
    .most_operands = 1,
    .flags = NODE_FLAGS | TAKES(FLAG_STRICT),
    .run = run,
};
