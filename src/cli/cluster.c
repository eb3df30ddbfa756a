#include "cli/cli.h"

#include "cli/grid.h"
#include "client/call.h"

static bool is_false(const msgpack_object *object) {
    return read_is(object, MSGPACK_OBJECT_BOOLEAN) && !read_flag(object);
}

static void add_node(struct grid *grid, const msgpack_object *node) {
    const msgpack_object *share = read_field(node, "share");
    grid_add_field(grid, node, "name");
    grid_add_field(grid, node, "endpoint");
    grid_add_field(grid, node, "state");
    grid_add_field(grid, node, "weight");
    if (read_is(share, MSGPACK_OBJECT_FLOAT64) || read_is(share, MSGPACK_OBJECT_FLOAT32))
        grid_addf(grid, "%.1f%%", 100 * share->via.f64);
    else
        grid_addf(grid, "-");
}

/* Adds a line if the node is not a plain member with the same list. */
static void put_remark(struct buffer *text, const msgpack_object *node) {
    uint64_t weight;
    const char *remark;
    if (read_uint(read_field(node, "weight"), &weight) && weight == 0)
        remark = "is heard from, but is not in this node's member list";
    else if (is_false(read_field(node, "agrees")))
        remark = "has a different member list";
    else
        return;
    buffer_print(text, "Member lists differ: ");
    put_field(text, node, "name");
    buffer_print(text, " %s.\n", remark);
}

static enum exit_code print_cluster(const msgpack_object *cluster) {
    const msgpack_object *nodes = read_field(cluster, "nodes");
    struct grid grid = {.alignment = "<<<>>"};
    grid_add_headings(&grid, "NODE ENDPOINT STATE WEIGHT SHARE");
    size_t up = 0;
    for (size_t i = 0; i < read_length(nodes); i++) {
        add_node(&grid, read_item(nodes, i));
        up += read_flag(read_field(read_item(nodes, i), "up"));
    }
    struct buffer text = {0};
    grid_finish(&grid, &text);
    buffer_print(&text, "\n%zu of %zu up, as node ", up, read_length(nodes));
    put_field(&text, cluster, "node");
    buffer_print(&text, " sees it.%s\n",
                 is_false(read_field(cluster, "settled")) ? " The cluster has not settled." : "");
    for (size_t i = 0; i < read_length(nodes); i++)
        put_remark(&text, read_item(nodes, i));
    return print_text(&text);
}

static enum exit_code run(const struct invocation *invocation) {
    const msgpack_object *cluster;
    covey_error error;
    call_begin(invocation->client, CALL_QUERY, "cluster", 0);
    if (call_send(invocation->client, &cluster, &error) != COVEY_OK)
        return report_failure(invocation, &error);
    return invocation->flags[FLAG_JSON] ? print_json(cluster) : print_cluster(cluster);
}

const struct command cluster_command = {
    .name = "cluster",
    .operands = "",
    .summary = "show the nodes and their states",
    .details =
        "Shows the cluster as the node that answers sees it: each node's state and share of\n"
        "the keys, and whether their member lists differ.",
    .flags = CLIENT_FLAGS,
    .run = run,
};
