/* What the subcommands share. Each is a `struct command` in a file of its own, listed in main.c.
 * Results go to standard output and everything else to standard error.
 *
 * Private to src/cli. */
#ifndef COVEY_CLI_CLI_H
#define COVEY_CLI_CLI_H

#include "base/buffer.h"
#include "base/clock.h"

#include <covey/covey.h>
#include <msgpack.h>

enum exit_code {
    EXIT_DONE = 0,
    EXIT_NOT_FOUND = 1,
    EXIT_USAGE = 2, /* or a mistake in the config */
    EXIT_FAILED = 3,
};

enum flag {
    FLAG_NODE,
    FLAG_OWN_ENDPOINT,
    FLAG_STRICT,
    FLAG_META,
    FLAG_TTL,
    FLAG_CONNECTIONS,
    FLAG_DEPTH,
    FLAG_BATCH,
    FLAG_DURATION,
    FLAG_KEYS,
    FLAG_ZIPF,
    FLAG_TRACE,
    FLAG_BINARY,
    FLAG_FILL,
    FLAG_WRITES,
    FLAG_VALUE_SIZE,
    FLAG_WATCH,
    FLAG_INTERVAL,
    FLAG_WAIT,
    FLAG_ENDPOINT,
    FLAG_KEY,
    FLAG_SERVER_KEY,
    FLAG_TIMEOUT,
    FLAG_JSON,
    FLAG_COUNT,
};

#define TAKES(flag) (1U << (flag))
#define CLIENT_FLAGS                                                                               \
    (TAKES(FLAG_ENDPOINT) | TAKES(FLAG_KEY) | TAKES(FLAG_SERVER_KEY) | TAKES(FLAG_TIMEOUT) |       \
     TAKES(FLAG_JSON))
#define NODE_FLAGS (TAKES(FLAG_NODE) | TAKES(FLAG_OWN_ENDPOINT))

struct invocation {
    const struct command *command;
    char **operands;
    size_t operand_count;
    size_t first_literal;          /* the first operand after "--" */
    const char *flags[FLAG_COUNT]; /* NULL if not given, and "" for one without a value */
    covey_client *client;          /* open, for a command with CLIENT_FLAGS */
    struct call *query;            /* holds the result of the client's latest query */
};

struct command {
    const char *name;
    const char *operands; /* as the usage line shows them */
    const char *summary;
    const char *details;
    size_t least_operands;
    size_t most_operands;
    unsigned flags;
    enum exit_code (*run)(const struct invocation *invocation);
};

extern const struct command bench_command;
extern const struct command check_command;
extern const struct command cluster_command;
extern const struct command delete_command;
extern const struct command flush_command;
extern const struct command get_command;
extern const struct command keygen_command;
extern const struct command ping_command;
extern const struct command serve_command;
extern const struct command set_command;
extern const struct command stats_command;

/* arguments.c */

/* Sorts the command's arguments, in place, into flags and operands. */
covey_status arguments_parse(struct invocation *invocation, char **arguments, size_t count,
                             covey_error *error);
/* Whether `argument` is a flag whose value is the next argument, which may be NULL. */
bool argument_takes_next(const char *argument, const char *next);
void print_flags(unsigned wanted);
/* Says that the flag takes `expected`, and gives COVEY_BAD_REQUEST. */
covey_status flag_refuse(const struct invocation *invocation, enum flag flag, const char *expected,
                         covey_error *error);
/* Reads a flag's number, from 1 to `most`. Without the flag, `*count` stays as it is. */
covey_status flag_count(const struct invocation *invocation, enum flag flag, uint64_t most,
                        uint64_t *count, covey_error *error);
/* Reads a flag's duration, of at least a millisecond. Without the flag, `*ms` is 0. */
covey_status flag_milliseconds(const struct invocation *invocation, enum flag flag, uint64_t *ms,
                               covey_error *error);
/* Whether that operand is a "-" that stands for standard input. After "--" it stands for itself. */
bool operand_is_input(const struct invocation *invocation, size_t index);

/* connect.c */

/* From --endpoint, $COVEY_ENDPOINT or the default, with commas between them. */
const char *given_endpoints(const struct invocation *invocation);
/* Opens a client with the command's keys and timeout. Close it also after a failure. */
covey_status connect_client(const struct invocation *invocation, const char *endpoints,
                            covey_client **client, covey_error *error);

/* output.c */

/* Prints "covey: ", the message with its control characters escaped, and a line break. */
PRINTF_LIKE(1, 2) void print_error(const char *format, ...);
enum exit_code exit_code_for(covey_status status);
/* Prints a failure to standard error. With --json it also goes to standard output. */
enum exit_code report_failure(const struct invocation *invocation, const covey_error *error);
/* The second half of that. */
void print_json_failure(const struct invocation *invocation, const covey_error *error);
enum exit_code report_no_memory(const struct invocation *invocation);
/* Prints the outcome of a write, and destroys `unreached`. */
enum exit_code report_write(const struct invocation *invocation, covey_status status,
                            covey_names *unreached, const covey_error *error);
/* Writes the text to standard output and frees it. */
enum exit_code print_text(struct buffer *text);
enum exit_code print_json(const msgpack_object *object);
/* Appends bytes as a terminal can show them: control characters and bytes that are not UTF-8 are
 * written as \xNN. Line breaks and tabs stay only with `keep_layout`. */
void put_visible(struct buffer *text, covey_bytes bytes, bool keep_layout);
/* The text that a map has under `name`, or "?". */
covey_bytes field_text(const msgpack_object *map, const char *name);
/* put_visible for that text. */
void put_field(struct buffer *text, const msgpack_object *map, const char *name);
/* A duration for people, such as 850ms, 4.2s or 3h 12m. */
void put_time_span(struct buffer *text, uint64_t ms);

/* stats_query.c */

/* Asks for the stats, and makes sure that they have `groups`, with the command's GROUP if any. */
covey_status stats_fetch(const struct invocation *invocation, const msgpack_object **stats,
                         covey_error *error);
/* Adds "did you mean" to a COVEY_NO_GROUP, and leaves other errors alone. It asks the node. */
void suggest_group(const struct invocation *invocation, covey_error *error);
void put_stats_heading(struct buffer *text, const msgpack_object *stats);

/* watch.c */

enum exit_code stats_watch(const struct invocation *invocation);

/* cluster_view.c. A view is one node's result of the protocol's `cluster`. */

enum exit_code view_print(const struct invocation *invocation, const msgpack_object *view);
/* For one of a view's `nodes`. */
bool view_is_member(const msgpack_object *node);
bool view_has_members_of(const msgpack_object *view, const msgpack_object *other);
/* Appends a line for each reason why no node should be restarted now. */
void view_put_obstacles(struct buffer *lines, const msgpack_object *view);

/* cluster_wait.c */

enum exit_code cluster_wait(const struct invocation *invocation);

/* node_config.c */

/* Loads the command's FILE, and refuses one that does not go with --node or --endpoint. */
covey_status node_config_load(const struct invocation *invocation, covey_config **config,
                              covey_error *error);
/* The `name` for covey_node_start. */
const char *node_config_name(const struct invocation *invocation);

#endif
