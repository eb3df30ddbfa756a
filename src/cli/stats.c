#include "cli/cli.h"

#include "cli/grid.h"

#include <inttypes.h>

static void add_name(struct grid *grid, const msgpack_object_kv *pair) {
    covey_bytes name = {0};
    read_bytes(&pair->key, &name);
    grid_add(grid, name);
}

static void add_group(struct grid *grid, const msgpack_object_kv *group) {
    const msgpack_object *counters = &group->val;
    add_name(grid, group);
    grid_add_field(grid, counters, "gets");
    grid_add_share(grid, (double)read_count(counters, "hits"),
                   (double)read_count(counters, "gets"));
    grid_add_field(grid, counters, "peer_fetches");
    grid_add_field(grid, counters, "loads");
    grid_add_field(grid, counters, "load_errors");
    grid_add_field(grid, counters, "evictions");
    grid_add_field(grid, counters, "entries");
    grid_add_size(grid, read_count(counters, "bytes"));
    grid_add_size(grid, read_count(counters, "memory"));
}

static void put_groups(struct buffer *text, const msgpack_object_map *groups) {
    struct grid grid = {.alignment = "<>>>>>>>>>"};
    grid_add_headings(&grid, "GROUP GETS HITS FETCHES LOADS ERRORS EVICTIONS ENTRIES USED MEMORY");
    for (uint32_t i = 0; i < groups->size; i++)
        add_group(&grid, &groups->ptr[i]);
    grid_finish(&grid, text);
}

static void put_counters(struct buffer *text, const msgpack_object_map *counters) {
    struct grid grid = {.alignment = "<>"};
    grid_add_headings(&grid, "COUNTER VALUE");
    for (uint32_t i = 0; i < counters->size; i++) {
        uint64_t count = 0;
        read_uint(&counters->ptr[i].val, &count);
        add_name(&grid, &counters->ptr[i]);
        grid_addf(&grid, "%" PRIu64, count);
    }
    grid_finish(&grid, text);
}

static enum exit_code run(const struct invocation *invocation) {
    const char *group = invocation->operand_count ? invocation->operands[0] : NULL;
    const msgpack_object *stats;
    covey_error error;
    if (invocation->flags[FLAG_WATCH])
        return stats_watch(invocation);
    if (invocation->flags[FLAG_INTERVAL])
        return report_failure(invocation,
                              &(covey_error){COVEY_BAD_REQUEST, "--interval goes with --watch"});
    if (stats_fetch(invocation, &stats, &error) != COVEY_OK)
        return report_failure(invocation, &error);
    const msgpack_object *shown = read_field(stats, "groups");
    if (group)
        shown = read_field(shown, group);
    if (invocation->flags[FLAG_JSON])
        return print_json(group ? shown : stats);

    struct buffer text = {0};
    put_stats_heading(&text, stats);
    (group ? put_counters : put_groups)(&text, &shown->via.map);
    return print_text(&text);
}

const struct command stats_command = {
    .name = "stats",
    .operands = "[GROUP]",
    .summary = "show a node's counters",
    .details =
        "Shows the main counters of each group on the node that answers, or all counters of\n"
        "one group. They count from when the node started. --watch shows how fast they rise.",
    .most_operands = 1,
    .flags = CLIENT_FLAGS | TAKES(FLAG_WATCH) | TAKES(FLAG_INTERVAL),
    .run = run,
};
