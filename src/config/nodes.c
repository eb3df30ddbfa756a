/* The list of nodes: the checks on each one, and finding this process among them. No name is
 * resolved, so a config means the same on every machine. */
#include "config/build.h"

#include "base/bounds.h"
#include "base/suggestion.h"
#include "config/message.h"
#include "config/value.h"
#include "membership/ring.h"
#include "wire/endpoint.h"

#include <arpa/inet.h>
#include <stdlib.h>
#include <unistd.h>

#define SCHEME_SIZE (sizeof "tcp://" - 1)
#define LOOPBACK "127.0.0.1"
#define WILDCARD "*"
#define STANDALONE_NAME "local"

/* A host and a port, with one spelling for each host. */
struct host_port {
    char host[256];
    unsigned long port;
};

static bool is_ipc(const char *endpoint) {
    return strncmp(endpoint, "ipc://", SCHEME_SIZE) == 0;
}

static unsigned long port_of(const char *address) {
    const char *colon = strrchr(address, ':');
    return colon ? strtoul(colon + 1, NULL, 10) : 0;
}

/* `address` is a checked host:port. */
static struct host_port parse_host_port(const char *address) {
    struct host_port host_port = {.port = port_of(address)};
    bool bracketed = address[0] == '[';
    size_t size = strcspn(address + bracketed, bracketed ? "]" : ":");
    size -= size > 1 && address[bracketed + size - 1] == '.';
    memcpy(host_port.host, address + bracketed, LESSER(size, sizeof host_port.host - 1));
    struct in6_addr number;
    if (bracketed && inet_pton(AF_INET6, host_port.host, &number)) {
        bool is_ipv4 = IN6_IS_ADDR_V4MAPPED(&number); /* which is its last four bytes */
        inet_ntop(is_ipv4 ? AF_INET : AF_INET6, &number.s6_addr[is_ipv4 ? 12 : 0], host_port.host,
                  sizeof host_port.host);
    }
    if (strcasecmp(host_port.host, "localhost") == 0)
        memcpy(host_port.host, LOOPBACK, sizeof LOOPBACK);
    if (strcmp(host_port.host, "0.0.0.0") == 0 || strcmp(host_port.host, "::") == 0)
        memcpy(host_port.host, WILDCARD, sizeof WILDCARD);
    return host_port;
}

static struct host_port endpoint_host_port(const char *endpoint) {
    return is_ipc(endpoint) ? (struct host_port){.host = LOOPBACK}
                            : parse_host_port(endpoint + SCHEME_SIZE);
}

static bool is_loopback(const struct host_port *host_port) {
    struct in_addr number;
    if (inet_pton(AF_INET, host_port->host, &number))
        return ntohl(number.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
    return strcmp(host_port->host, "::1") == 0;
}

bool config_endpoint_is_local(const char *endpoint) {
    struct host_port host_port = endpoint_host_port(endpoint);
    return is_loopback(&host_port);
}

bool config_address_is_local(const char *address) {
    struct host_port host_port = parse_host_port(address);
    return is_loopback(&host_port);
}

static bool is_wildcard(const struct host_port *host_port) {
    return strcmp(host_port->host, WILDCARD) == 0;
}

static bool same_endpoint(const char *a, const char *b) {
    if (is_ipc(a) || is_ipc(b))
        return strcmp(a, b) == 0;
    return port_of(a) == port_of(b) &&
           strcasecmp(endpoint_host_port(a).host, endpoint_host_port(b).host) == 0;
}

static bool same_machine(const struct node_config *a, const struct node_config *b) {
    struct host_port first = endpoint_host_port(a->endpoint);
    struct host_port second = endpoint_host_port(b->endpoint);
    return strcasecmp(first.host, second.host) == 0 ||
           (is_loopback(&first) && is_loopback(&second));
}

/* Whether `node` serves HTTP at `address`, where `other` listens. Every machine has a loopback
 * and a wildcard address of its own, so nodes on different machines can all name those. */
static bool http_conflicts(const struct node_config *node, const struct node_config *other,
                           const char *address) {
    if (!node->http || !address || port_of(node->http) != port_of(address))
        return false;
    struct host_port mine = parse_host_port(node->http);
    struct host_port theirs = parse_host_port(address);
    if (is_wildcard(&mine) || is_wildcard(&theirs))
        return same_machine(node, other);
    return strcasecmp(mine.host, theirs.host) == 0 &&
           (!is_loopback(&mine) || same_machine(node, other));
}

static bool http_conflicts_with_endpoint(const struct node_config *node,
                                         const struct node_config *other) {
    const char *listens = other->bind ? other->bind : other->endpoint;
    return !is_ipc(listens) && http_conflicts(node, other, listens + SCHEME_SIZE);
}

/* The messages name nodes, not addresses: an address may have come from the environment. */
static covey_status check_no_conflict(const struct node_config *node,
                                      const struct node_config *other, covey_error *error) {
    const char *shared = NULL;
    if (same_endpoint(node->endpoint, other->endpoint))
        shared = "the same endpoint";
    else if (http_conflicts(node, other, other->http))
        shared = "the same http address";
    else if (http_conflicts_with_endpoint(node, other) || http_conflicts_with_endpoint(other, node))
        shared = "one port for http and for an endpoint";
    if (!shared)
        return COVEY_OK;
    return REFUSE(error, "the nodes %s and %s have %s", quote(covey_text(other->name)).text,
                  quote(covey_text(node->name)).text, shared);
}

static bool is_reachable(const char *endpoint) {
    struct host_port host_port = endpoint_host_port(endpoint);
    return !is_wildcard(&host_port);
}

static const struct node_config *find_node(const covey_config *config, const char *name) {
    for (size_t i = 0; name && i < config->node_count; i++) {
        if (strcmp(config->nodes[i].name, name) == 0)
            return &config->nodes[i];
    }
    return NULL;
}

covey_status config_begin_node(covey_config *config, const char *name, struct node_config *node,
                               covey_error *error) {
    *node = (struct node_config){0};
    value_store_defaults(&node_section, node);
    const struct node_config *first = find_node(config, name);
    if (first)
        return config_refuse_repeat("node", name, first->line, error);
    return config_take_name(config, "node", name, &node->name, error);
}

covey_status config_add_node(covey_config *config, const struct node_config *node,
                             covey_error *error) {
    if (config_discovers(config))
        return REFUSE(error, "a config has either nodes or discovery, not both");
    if (config->node_count == MOST_MEMBERS)
        return REFUSE(error, "there cannot be more than %d nodes", MOST_MEMBERS);
    if (!is_reachable(node->endpoint))
        return REFUSE(error, "an endpoint is where others reach the node; to listen on every "
                             "interface, put that address under bind");
    if (http_conflicts_with_endpoint(node, node))
        return REFUSE(error, "the node %s has one port for http and for its endpoint",
                      quote(covey_text(node->name)).text);
    uint64_t weights = node->weight;
    for (size_t i = 0; i < config->node_count; i++) {
        covey_status status = check_no_conflict(node, &config->nodes[i], error);
        if (status)
            return status;
        weights += config->nodes[i].weight;
    }
    if (weights * config->ring_points > MOST_RING_POINTS)
        return REFUSE(error, "ring_points times the sum of the weights is over %d; lower either",
                      MOST_RING_POINTS);
    struct node_config *nodes =
        config_grow(&config->memory, config->nodes, config->node_count, sizeof *node);
    if (!nodes)
        return FAIL_MEMORY(error);
    nodes[config->node_count++] = *node;
    config->nodes = nodes;
    return COVEY_OK;
}

covey_status covey_config_add_node(covey_config *config, const char *name, const char *endpoint,
                                   covey_error *error) {
    struct node_config node;
    struct value value = {.text = endpoint ? endpoint : ""};
    value.written = value.text;
    covey_status status = config_begin_node(config, name, &node, error);
    if (!status)
        status = value_store(option_find(&node_section, "endpoint"), value, &node, &config->memory,
                             error);
    return status ? status : config_add_node(config, &node, error);
}

/* The node with this machine's name, or else with the part of it before the first dot. */
static const struct node_config *find_host(const covey_config *config, const char *host) {
    const size_t sizes[] = {strlen(host), strcspn(host, ".")};
    for (size_t pass = 0; pass < COUNT_OF(sizes); pass++) {
        for (size_t i = 0; i < config->node_count; i++) {
            if (bytes_are_ignoring_case(bytes_of(host, sizes[pass]), config->nodes[i].name))
                return &config->nodes[i];
        }
    }
    return NULL;
}

static covey_status find_listed(const covey_config *config, const char *name,
                                struct node_config *self, covey_error *error) {
    char host[256] = "";
    const struct node_config *found = find_node(config, name);
    if (!name && config->node_count == 1) {
        *self = config->nodes[0];
        return COVEY_OK;
    }
    if (!name && gethostname(host, sizeof host - 1) == 0)
        found = find_host(config, host);
    if (found) {
        *self = *found;
        return COVEY_OK;
    }
    struct suggestion names = {.wrong = name ? name : host};
    for (size_t i = 0; i < config->node_count; i++)
        suggestion_offer(&names, config->nodes[i].name);
    struct quoted wrong = quote(covey_text(names.wrong));
    if (!name)
        return REFUSE(error, "no node is named like this host, %s; choose one with --node: %s",
                      wrong.text, names.all);
    if (!names.nearest)
        return REFUSE(error, "there is no node %s; the nodes are %s", wrong.text, names.all);
    error_format(error, COVEY_BAD_REQUEST, "there is no node %s", wrong.text);
    suggestion_add_to(&names, error);
    return COVEY_BAD_REQUEST;
}

/* With discovery, a node's name is its endpoint. */
static covey_status name_discovered(covey_config *config, const char *typed,
                                    struct node_config *self, covey_error *error) {
    if (!typed)
        return REFUSE(error, "with discovery, give the endpoint at which others reach this node "
                             "with --endpoint");
    struct endpoint endpoint;
    covey_status status = endpoint_read(typed, false, &endpoint, error);
    if (status)
        return status;
    if (!is_reachable(endpoint.text))
        return REFUSE(error, "other nodes cannot reach %s", quote(covey_text(typed)).text);
    if (strlen(endpoint.text) > LIMIT_NAME)
        return REFUSE(error, "with discovery, an endpoint is at most %zu bytes", LIMIT_NAME);
    self->name = self->endpoint = config_copy(&config->memory, covey_text(endpoint.text));
    return self->name ? COVEY_OK : FAIL_MEMORY(error);
}

covey_status config_find_self(covey_config *config, const char *name, struct node_config *self,
                              covey_error *error) {
    covey_status status = COVEY_OK;
    unsigned line = 0;
    *self = (struct node_config){.name = STANDALONE_NAME};
    value_store_defaults(&node_section, self);
    if (config_discovers(config)) {
        status = name_discovered(config, name, self, error);
    } else if (config->node_count) {
        line = config->nodes[0].line;
        status = find_listed(config, name, self, error);
    } else if (name && strcmp(name, STANDALONE_NAME) != 0) {
        status = REFUSE(error, "there is no node %s; the config lists no nodes",
                        quote(covey_text(name)).text);
    }
    message_locate(error, status, config->file, line);
    return status;
}
