/* Reading one node's view of the cluster. */
#include "cli/cli.h"

#include "cli/grid.h"
#include "wire/reader.h"

static bool is_false(const msgpack_object *object) {
    return read_is(object, MSGPACK_OBJECT_BOOLEAN) && !read_flag(object);
}

bool view_is_member(const msgpack_object *node) {
    return read_count(node, "weight") > 0;
}

static bool has_member(const msgpack_object *view, covey_bytes name) {
    const msgpack_object *nodes = read_field(view, "nodes");
    for (size_t i = 0; i < read_length(nodes); i++) {
        if (bytes_equal(field_text(read_item(nodes, i), "name"), name))
            return view_is_member(read_item(nodes, i));
    }
    return false;
}

bool view_has_members_of(const msgpack_object *view, const msgpack_object *other) {
    const msgpack_object *nodes = read_field(other, "nodes");
    for (size_t i = 0; i < read_length(nodes); i++) {
        const msgpack_object *node = read_item(nodes, i);
        if (view_is_member(node) && !has_member(view, field_text(node, "name")))
            return false;
    }
    return true;
}

/* What is wrong with one of a view's nodes, or an empty text. One that is neither listed nor alive
 * is only remembered. */
static covey_bytes fault_of(const msgpack_object *node) {
    covey_bytes state = field_text(node, "state");
    if (!view_is_member(node))
        return covey_text(bytes_are(state, "down") ? "" : "running, but not in the member list");
    if (!read_flag(read_field(node, "up")))
        return state;
    return covey_text(is_false(read_field(node, "agrees")) ? "on a different member list" : "");
}

void view_put_obstacles(struct buffer *lines, const msgpack_object *view) {
    const msgpack_object *nodes = read_field(view, "nodes");
    size_t before = lines->size;
    for (size_t i = 0; i < read_length(nodes); i++) {
        covey_bytes fault = fault_of(read_item(nodes, i));
        if (fault.size == 0)
            continue;
        buffer_print(lines, "node ");
        put_field(lines, read_item(nodes, i), "name");
        buffer_print(lines, " is ");
        put_visible(lines, fault, false);
        buffer_print(lines, ", as node ");
        put_field(lines, view, "node");
        buffer_print(lines, " sees it\n");
    }
    if (lines->size == before && !read_flag(read_field(view, "settled"))) {
        buffer_print(lines, "node ");
        put_field(lines, view, "node");
        buffer_print(lines, " is still meeting its peers, or entries are being handed over\n");
    }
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
static void put_list_remark(struct buffer *text, const msgpack_object *node) {
    const char *remark;
    if (!view_is_member(node))
        remark = "is heard from, but is not in this node's member list";
    else if (is_false(read_field(node, "agrees")))
        remark = "has a different member list";
    else
        return;
    buffer_print(text, "Member lists differ: ");
    put_field(text, node, "name");
    buffer_print(text, " %s.\n", remark);
}

static void put_groups_remark(struct buffer *text, const msgpack_object *node) {
    const msgpack_object *groups = read_field(node, "missing_groups");
    if (read_length(groups) == 0)
        return;
    buffer_print(text, "Groups differ: ");
    put_field(text, node, "name");
    for (size_t i = 0; i < read_length(groups); i++) {
        covey_bytes name = covey_text("?");
        read_bytes(read_item(groups, i), &name);
        buffer_print(text, "%s", i ? ", " : " lacks ");
        put_visible(text, name, false);
    }
    buffer_print(text, ".\n");
}

/* The protocol's `settled` is true with a member down too, which is no time for a restart. */
static const char *verdict_of(const msgpack_object *view) {
    const msgpack_object *nodes = read_field(view, "nodes");
    if (!read_flag(read_field(view, "settled")))
        return " The cluster has not settled.";
    for (size_t i = 0; i < read_length(nodes); i++) {
        if (fault_of(read_item(nodes, i)).size > 0)
            return "";
    }
    return " The cluster is settled.";
}

enum exit_code view_print(const struct invocation *invocation, const msgpack_object *view) {
    if (invocation->flags[FLAG_JSON])
        return print_json(view);
    const msgpack_object *nodes = read_field(view, "nodes");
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
    put_field(&text, view, "node");
    buffer_print(&text, " sees it.%s\n", verdict_of(view));
    for (size_t i = 0; i < read_length(nodes); i++)
        put_list_remark(&text, read_item(nodes, i));
    for (size_t i = 0; i < read_length(nodes); i++)
        put_groups_remark(&text, read_item(nodes, i));
    return print_text(&text);
}
