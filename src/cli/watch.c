/* `covey stats --watch`: how fast each group's counters rise. On a terminal each table takes the
 * place of the last; elsewhere they follow each other. */
#include "cli/cli.h"

#include "base/thread.h"
#include "cli/grid.h"
#include "client/call.h"
#include "wire/json.h"

#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#define CLEAR_SCREEN "\033[H\033[J"

static const char *const rate_counters[] = {"gets",          "hits",    "peer_fetches",
                                            "peer_requests", "loads",   "load_errors",
                                            "sets",          "deletes", "evictions"};

/* One reply to `stats`, with its own copy of the frame. */
struct reading {
    struct buffer frame;
    struct reader reader;
    msgpack_object stats;
};

/* A group at two readings. */
struct change {
    covey_bytes name;
    const msgpack_object *before; /* NULL if the group is new */
    const msgpack_object *after;
    uint64_t ms;
};

static double rate(const struct change *change, const char *name) {
    uint64_t before = read_count(change->before, name);
    uint64_t after = read_count(change->after, name);
    return after > before ? 1000 * (double)(after - before) / (double)change->ms : 0;
}

static void add_row(struct grid *grid, const struct change *change) {
    static const char *const shown[] = {"peer_fetches", "loads", "load_errors", "sets",
                                        "evictions"};
    double gets = rate(change, "gets");
    grid_add(grid, change->name);
    grid_addf(grid, "%.1f", gets);
    grid_add_share(grid, rate(change, "hits"), gets);
    for (size_t i = 0; i < COUNT_OF(shown); i++)
        grid_addf(grid, "%.1f", rate(change, shown[i]));
    grid_add_field(grid, change->after, "entries");
    grid_add_size(grid, read_count(change->after, "bytes"));
}

static void put_rates(struct buffer *json, const struct change *change) {
    json_put_string(json, change->name);
    for (size_t i = 0; i < COUNT_OF(rate_counters); i++)
        buffer_print(json, "%s\"%s\":%.3f", i ? "," : ":{", rate_counters[i],
                     rate(change, rate_counters[i]));
    buffer_print(json, "}");
}

static const msgpack_object *find_group(const msgpack_object *stats, covey_bytes name) {
    const msgpack_object_map *groups = &read_field(stats, "groups")->via.map;
    for (uint32_t i = 0; i < groups->size; i++) {
        covey_bytes other;
        if (read_bytes(&groups->ptr[i].key, &other) && bytes_equal(name, other))
            return &groups->ptr[i].val;
    }
    return NULL;
}

static void put_report(struct buffer *text, const struct invocation *invocation,
                       const msgpack_object *before, const msgpack_object *after) {
    const msgpack_object_map *groups = &read_field(after, "groups")->via.map;
    struct change change = {.ms = read_count(after, "uptime_ms") - read_count(before, "uptime_ms")};
    struct grid grid = {.alignment = "<>>>>>>>>>"};
    bool as_json = invocation->flags[FLAG_JSON];
    if (as_json) {
        buffer_print(text, "{\"node\":");
        json_put_msgpack(text, read_field(after, "node"));
        buffer_print(text, ",\"interval_ms\":%" PRIu64 ",\"per_second\":{", change.ms);
    } else {
        put_stats_heading(text, after);
        grid_add_headings(&grid, "GROUP GETS/S HITS FETCHES/S LOADS/S ERRORS/S SETS/S EVICTIONS/S "
                                 "ENTRIES USED");
    }
    for (uint32_t i = 0, listed = 0; i < groups->size; i++) {
        read_bytes(&groups->ptr[i].key, &change.name);
        if (invocation->operand_count && !bytes_are(change.name, invocation->operands[0]))
            continue;
        change.before = find_group(before, change.name);
        change.after = &groups->ptr[i].val;
        if (as_json && listed++)
            buffer_print(text, ",");
        if (as_json)
            put_rates(text, &change);
        else
            add_row(&grid, &change);
    }
    if (!as_json)
        grid_finish(&grid, text);
    buffer_print(text, as_json ? "}}\n" : "\n");
}

static int append_packed(void *buffer, const char *data, size_t size) {
    buffer_append(buffer, data, size);
    return 0;
}

static covey_status take_reading(const struct invocation *invocation, struct reading *reading,
                                 covey_error *error) {
    const msgpack_object *stats;
    covey_status status = stats_fetch(invocation, &stats, error);
    if (status != COVEY_OK)
        return status;
    buffer_reset(&reading->frame);
    msgpack_pack_object(&(msgpack_packer){&reading->frame, append_packed}, *stats);
    if (reading->frame.failed)
        return FAIL_MEMORY(error);
    return reader_decode(&reading->reader, buffer_bytes(&reading->frame), &reading->stats, error);
}

/* False after a restart, or a failover to another node. */
static bool follows(const msgpack_object *before, const msgpack_object *after) {
    covey_bytes names[2] = {0};
    read_bytes(read_field(before, "node"), &names[0]);
    read_bytes(read_field(after, "node"), &names[1]);
    return bytes_equal(names[0], names[1]) &&
           read_count(after, "uptime_ms") > read_count(before, "uptime_ms");
}

static bool show(const struct invocation *invocation, const msgpack_object *before,
                 const msgpack_object *after) {
    struct buffer text = {0};
    if (isatty(STDOUT_FILENO) && !invocation->flags[FLAG_JSON])
        buffer_print(&text, CLEAR_SCREEN);
    put_report(&text, invocation, before, after);
    return print_text(&text) == EXIT_DONE && fflush(stdout) == 0;
}

/* Only the first reading has to succeed: a node that is being restarted is waited for. */
enum exit_code stats_watch(const struct invocation *invocation) {
    struct reading readings[2] = {0};
    uint64_t interval_ms;
    covey_error error;
    covey_status status = flag_milliseconds(invocation, FLAG_INTERVAL, &interval_ms, &error);
    if (status == COVEY_OK)
        status = take_reading(invocation, &readings[0], &error);
    enum exit_code code = status == COVEY_OK ? EXIT_DONE : report_failure(invocation, &error);
    for (size_t at = 1; code == EXIT_DONE; at = !at) {
        bool had_reading = status == COVEY_OK;
        wakeup_wait(-1,
                    micros_after(clock_now(), interval_ms ? micros_from_ms(interval_ms) : SECOND));
        status = take_reading(invocation, &readings[at], &error);
        const msgpack_object *before = &readings[!at].stats;
        const msgpack_object *after = &readings[at].stats;
        if (had_reading && status != COVEY_OK)
            report_failure(invocation, &error);
        else if (had_reading && follows(before, after) && !show(invocation, before, after))
            code = EXIT_FAILED;
        fflush(stdout);
    }
    for (size_t i = 0; i < COUNT_OF(readings); i++) {
        reader_free(&readings[i].reader);
        buffer_free(&readings[i].frame);
    }
    return code;
}
