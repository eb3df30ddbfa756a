#include "cli/cli.h"

#include "cli/grid.h"
#include "client/call.h"

#include <inttypes.h>

static uint64_t count_of(const msgpack_object *map, const char *name) {
    uint64_t count = 0;
    read_uint(read_field(map, name), &count);
    return count;
}

static void add_size(struct grid *grid, uint64_t bytes) {
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB"};
    double size = (double)bytes;
    size_t unit = 0;
    for (; size >= 1024 && unit + 1 < COUNT_OF(units); unit++)
        size /= 1024;
    grid_addf(grid, "%.*f %s", unit ? 1 : 0, size, units[unit]);
}

static void add_name(struct grid *grid, const msgpack_object_kv *pair) {
    covey_bytes name = {0};
    read_bytes(&pair->key, &name);
    grid_add(grid, name);
}

static void add_group(struct grid *grid, const msgpack_object_kv *group) {
    const msgpack_object *counters = &group->val;
    uint64_t gets = count_of(counters, "gets");
    add_name(grid, group);
    grid_add_field(grid, counters, "gets");
    if (gets)
        grid_addf(grid, "%.1f%%", 100 * (double)count_of(counters, "hits") / (double)gets);
    else
        grid_addf(grid, "-");
    grid_add_field(grid, counters, "peer_fetches");
    grid_add_field(grid, counters, "loads");
    grid_add_field(grid, counters, "load_errors");
    grid_add_field(grid, counters, "evictions");
    grid_add_field(grid, counters, "entries");
    add_size(grid, count_of(counters, "bytes"));
    add_size(grid, count_of(counters, "memory"));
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
    call_begin(invocation->client, CALL_QUERY, "stats", 0);
    covey_status status = call_send(invocation->client, &stats, &error);
    const msgpack_object *shown = read_field(stats, "groups");
    if (status == COVEY_OK && !read_is(shown, MSGPACK_OBJECT_MAP))
        status = call_fail_malformed(invocation->client, &error);
    if (group)
        shown = read_field(shown, group);
    if (status == COVEY_OK && !read_is(shown, MSGPACK_OBJECT_MAP))
        status =
            FAIL(&error, COVEY_NO_GROUP, "there is no group %s", quote(covey_text(group)).text);
    if (status != COVEY_OK)
        return report_failure(invocation, &error);
    if (invocation->flags[FLAG_JSON])
        return print_json(group ? shown : stats);

    struct buffer text = {0};
    buffer_print(&text, "Node ");
    put_field(&text, stats, "node");
    buffer_print(&text, ", version ");
    put_field(&text, stats, "version");
    buffer_print(&text, ", up for ");
    put_time_span(&text, count_of(stats, "uptime_ms"));
    buffer_print(&text, "\n\n");
    (group ? put_counters : put_groups)(&text, &shown->via.map);
    return print_text(&text);
}

const struct command stats_command = {
    .name = "stats",
    .operands = "[GROUP]",
    .summary = "show a node's counters",
    .details =
        "Shows the main counters of each group on the node that answers, or all counters of\n"
        "one group. They count from when the node started.",
    .most_operands = 1,
    .flags = CLIENT_FLAGS,
    .run = run,
};
