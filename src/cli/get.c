#include "cli/cli.h"

#include "cli/grid.h"
#include "cli/keys.h"
#include "client/call.h"
#include "store/entry.h"
#include "wire/json.h"

#include <unistd.h>

/* What is shown of one key. */
struct answer {
    covey_bytes key;
    covey_status status;
    covey_bytes value;
    const char *message;
    const msgpack_object *meta; /* with --meta and COVEY_OK */
};

struct listing {
    const struct invocation *invocation;
    struct buffer text;
    struct grid grid; /* its alignment is NULL if the output is not a table */
    enum exit_code code;
    covey_error no_group; /* with --meta: the first such failure, explained */
};

static void put_json(struct buffer *json, const struct answer *answer) {
    static const char *const meta_fields[] = {"ttl_ms", "stale", "owner", "via"};
    buffer_print(json, "{\"key\":");
    json_put_bytes(json, answer->key);
    buffer_print(json, ",\"status\":\"%s\",\"value\":", covey_status_name(answer->status));
    if (answer->status == COVEY_OK)
        json_put_bytes(json, answer->value);
    else
        buffer_print(json, "null");
    if (answer->message) {
        buffer_print(json, ",\"message\":");
        json_put_string(json, covey_text(answer->message));
    }
    for (size_t i = 0; i < COUNT_OF(meta_fields); i++) {
        const msgpack_object *field = read_field(answer->meta, meta_fields[i]);
        if (field) {
            buffer_print(json, ",\"%s\":", meta_fields[i]);
            json_put_msgpack(json, field);
        }
    }
    buffer_print(json, "}\n");
}

static void add_meta(struct grid *grid, const msgpack_object *meta) {
    grid_add_field(grid, meta, "owner");
    grid_add_field(grid, meta, "via");
    uint64_t ttl_ms;
    if (read_flag(read_field(meta, "stale")))
        buffer_print(&grid->cells, "stale");
    else if (read_uint(read_field(meta, "ttl_ms"), &ttl_ms))
        put_time_span(&grid->cells, ttl_ms);
    else
        buffer_print(&grid->cells, meta ? "never" : "-");
    grid_end_cell(grid);
}

static void add_row(struct listing *listing, const struct answer *answer) {
    grid_add(&listing->grid, answer->key);
    if (listing->invocation->flags[FLAG_META])
        add_meta(&listing->grid, answer->meta);
    if (answer->status == COVEY_OK)
        grid_add(&listing->grid, answer->value);
    else
        grid_addf(&listing->grid, "(%s)", covey_status_name(answer->status));
}

/* A file or a pipe gets exactly the value. A terminal gets what it can show, and a line break. */
static void put_alone(struct buffer *text, covey_bytes value) {
    if (!isatty(STDOUT_FILENO)) {
        buffer_append(text, value.data, value.size);
        return;
    }
    put_visible(text, value, true);
    if (text->size == 0 || text->data[text->size - 1] != '\n')
        buffer_print(text, "\n");
}

static void show(struct listing *listing, const struct answer *answer) {
    listing->code = GREATER(listing->code, exit_code_for(answer->status));
    if (answer->message)
        print_error("%s: %s: %s", quote(answer->key).text, covey_status_name(answer->status),
                    answer->message);
    if (listing->invocation->flags[FLAG_JSON])
        put_json(&listing->text, answer);
    else if (listing->grid.alignment)
        add_row(listing, answer);
    else if (answer->status == COVEY_OK)
        put_alone(&listing->text, answer->value);
    else if (answer->status == COVEY_NOT_FOUND)
        print_error("%s was not found", quote(answer->key).text);
}

/* `mget` has no option `meta`, so each key is a request of its own. */
static void get_with_meta(struct listing *listing, covey_bytes key) {
    const struct invocation *invocation = listing->invocation;
    struct call call;
    call_begin_on_key(&call, invocation->client, CALL_GET, "get", invocation->operands[0], &key, 0);
    call.meta = true;

    covey_error error;
    struct answer answer = {.key = key, .status = call_run(&call, &error)};
    const msgpack_object *meta = call.reply.result;
    if (answer.status == COVEY_OK && !read_bytes(read_field(meta, "value"), &answer.value))
        answer.status = call_fail_malformed(&call, &error);
    if (answer.status == COVEY_NO_GROUP && listing->no_group.status == COVEY_OK) {
        listing->no_group = error;
        suggest_group(invocation, &listing->no_group);
    }
    if (answer.status == COVEY_OK)
        answer.meta = meta;
    else if (answer.status == COVEY_NO_GROUP)
        answer.message = listing->no_group.message;
    else if (answer.status != COVEY_NOT_FOUND)
        answer.message = error.message;
    show(listing, &answer);
    call_free(&call);
}

static covey_status get_some(struct listing *listing, const covey_bytes *keys, size_t count,
                             covey_error *error) {
    const struct invocation *invocation = listing->invocation;
    covey_result results[KEYS_IN_REQUEST];
    covey_status status = covey_client_get_many(invocation->client, invocation->operands[0], keys,
                                                count, results, error);
    for (size_t i = 0; i < count && status == COVEY_OK; i++) {
        struct answer answer = {
            .key = keys[i], .status = results[i].status, .message = results[i].message};
        if (results[i].value)
            answer.value = entry_value(results[i].value);
        show(listing, &answer);
        covey_results_release(&results[i], 1);
    }
    return status;
}

/* After a failure, the keys that were read before it are still printed. */
static enum exit_code get_all(const struct invocation *invocation, const struct keys *keys) {
    bool meta = invocation->flags[FLAG_META] != NULL;
    struct listing listing = {.invocation = invocation};
    if (!invocation->flags[FLAG_JSON] && (meta || keys->count > 1)) {
        listing.grid.alignment = meta ? "<<<<<" : "<<";
        grid_add_headings(&listing.grid, meta ? "KEY OWNER VIA EXPIRES VALUE" : "KEY VALUE");
    }
    covey_error error;
    size_t done = 0;
    while (done < keys->count) {
        size_t count = LESSER(keys->count - done, meta ? 1 : KEYS_IN_REQUEST);
        if (meta)
            get_with_meta(&listing, keys->items[done]);
        else if (get_some(&listing, keys->items + done, count, &error) != COVEY_OK)
            break;
        done += count;
    }
    if (listing.grid.alignment && done > 0)
        grid_finish(&listing.grid, &listing.text);
    else
        buffer_free(&listing.grid.cells);
    if (print_text(&listing.text) != EXIT_DONE)
        return EXIT_FAILED;
    if (done == keys->count)
        return listing.code;
    keys_note_progress(keys, done, "read", &error);
    return report_failure(invocation, &error);
}

static enum exit_code run(const struct invocation *invocation) {
    struct keys keys;
    covey_error error;
    enum exit_code code = keys_collect(invocation, &keys, &error) == COVEY_OK
                              ? get_all(invocation, &keys)
                              : report_failure(invocation, &error);
    keys_free(&keys);
    return code;
}

const struct command get_command = {
    .name = "get",
    .operands = "GROUP KEY...",
    .summary = "read keys, loading those that are not cached",
    .details =
        "Prints the value of one key, exactly, or a table for several. With --json it prints\n"
        "one line for each key. It exits with 1 if a key does not exist. A KEY of - stands for\n"
        "the lines of standard input.",
    .least_operands = 2,
    .most_operands = SIZE_MAX,
    .flags = CLIENT_FLAGS | TAKES(FLAG_META),
    .run = run,
};
