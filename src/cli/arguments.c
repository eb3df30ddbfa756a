/* Flags and operands. Flags may stand anywhere before "--". They are never abbreviated, as
 * getopt_long would allow, so that adding one cannot break a script. */
#include "cli/cli.h"

#include "base/suggestion.h"
#include "base/units.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>

static const struct {
    const char *name;
    const char *value; /* NULL if it takes none, and in brackets if it may be left out */
    const char *help;
} flags[FLAG_COUNT] = {
    [FLAG_NODE] = {"--node", "NAME", "which of the file's nodes this is"},
    [FLAG_OWN_ENDPOINT] = {"--endpoint", "E", "with discovery: where the others reach this node"},
    [FLAG_STRICT] = {"--strict", NULL, "fail unless every source works now"},
    [FLAG_META] = {"--meta", NULL, "also show each key's owner, path and lifetime"},
    [FLAG_TTL] = {"--ttl", "TIME", "the value's lifetime, such as 90s (default: the group's)"},
    [FLAG_CONNECTIONS] = {"--connections", "N", "how many connections (default: 8)"},
    [FLAG_DEPTH] = {"--depth", "N", "requests in flight on each (default: 1)"},
    [FLAG_BATCH] = {"--batch", "N", "keys in each read (default: 1)"},
    [FLAG_DURATION] = {"--duration", "TIME", "how long to run (default: 10s, or the whole trace)"},
    [FLAG_KEYS] = {"--keys", "N", "how many different keys (default: 100000)"},
    [FLAG_ZIPF] = {"--zipf", "S", "favour some keys, with an exponent such as 0.99"},
    [FLAG_TRACE] = {"--trace", "FILE", "take the keys from a file, or -, with one on each line"},
    [FLAG_BINARY] = {"--binary", NULL, "the trace is big-endian 32-bit numbers"},
    [FLAG_FILL] = {"--fill", NULL, "set every key first; with a trace, each one that is missed"},
    [FLAG_WRITES] = {"--writes", "SHARE", "the share of requests that are sets, such as 10%"},
    [FLAG_VALUE_SIZE] = {"--value-size", "SIZE", "of the values that are set (default: 100)"},
    [FLAG_WATCH] = {"--watch", NULL, "show the rates, again and again, until interrupted"},
    [FLAG_INTERVAL] = {"--interval", "TIME", "with --watch: how often (default: 1s)"},
    [FLAG_WAIT] = {"--wait", "[TIME]",
                   "until all are up and settled, for at most TIME (default: 1m)"},
    [FLAG_ENDPOINT] = {"--endpoint", "E[,E...]",
                       "nodes to ask (default: $COVEY_ENDPOINT, or tcp://127.0.0.1:7001)"},
    [FLAG_KEY] = {"--key", "FILE", "this client's .key_secret file (default: $COVEY_KEY)"},
    [FLAG_SERVER_KEY] = {"--server-key", "FILE",
                         "the cluster's .key file (default: $COVEY_SERVER_KEY)"},
    [FLAG_TIMEOUT] = {"--timeout", "TIME", "how long to wait, such as 500ms (default: 5s)"},
    [FLAG_JSON] = {"--json", NULL, "print JSON, for scripts"},
};

void print_flags(unsigned wanted) {
    for (int flag = 0; flag < FLAG_COUNT; flag++) {
        if (wanted & TAKES(flag))
            printf("  %s %-*s%s\n", flags[flag].name, 20 - (int)strlen(flags[flag].name),
                   flags[flag].value ? flags[flag].value : "", flags[flag].help);
    }
}

static covey_bytes name_of(const char *argument) {
    return bytes_of(argument, strcspn(argument, "="));
}

/* FLAG_COUNT if there is none among `allowed`. */
static int find_flag(const char *argument, unsigned allowed) {
    int flag = 0;
    while (flag < FLAG_COUNT &&
           !(allowed & TAKES(flag) && bytes_are(name_of(argument), flags[flag].name)))
        flag++;
    return flag;
}

static bool needs_value(int flag) {
    return flags[flag].value && flags[flag].value[0] != '[';
}

/* A value that may be left out is known by its first digit. */
bool argument_takes_next(const char *argument, const char *next) {
    int flag = find_flag(argument, ~0U);
    return flag < FLAG_COUNT && flags[flag].value && !strchr(argument, '=') && next &&
           (needs_value(flag) || isdigit((unsigned char)next[0]));
}

/* "-" and negative numbers are operands. */
static bool is_flag(const char *argument) {
    return argument[0] == '-' && argument[1] && !isdigit((unsigned char)argument[1]);
}

/* Names are compared without their dashes, which would make any two short ones look alike. */
static covey_status refuse_unknown(const struct command *command, const char *argument,
                                   covey_error *error) {
    const size_t dashes = strlen("--");
    char wrong[64];
    covey_bytes name = name_of(argument + strspn(argument, "-"));
    snprintf(wrong, sizeof wrong, "%.*s", (int)LESSER(name.size, sizeof wrong),
             (const char *)name.data);
    struct suggestion names = {.wrong = wrong};
    for (int flag = 0; flag < FLAG_COUNT; flag++) {
        if (command->flags & TAKES(flag))
            suggestion_offer(&names, flags[flag].name + dashes);
    }
    if (names.nearest)
        names.nearest -= dashes;
    error_format(error, COVEY_BAD_REQUEST, "%s has no flag %s", command->name,
                 quote(name_of(argument)).text);
    suggestion_add_to(&names, error);
    return COVEY_BAD_REQUEST;
}

/* `next` is the following argument if the flag takes it, or else NULL. */
static covey_status take_flag(struct invocation *invocation, const char *argument, const char *next,
                              covey_error *error) {
    int flag = find_flag(argument, invocation->command->flags);
    if (flag == FLAG_COUNT)
        return refuse_unknown(invocation->command, argument, error);
    const char *equals = strchr(argument, '=');
    const char *value = equals ? equals + 1 : next;
    if (invocation->flags[flag])
        return FAIL(error, COVEY_BAD_REQUEST, "%s is given twice", flags[flag].name);
    if (!flags[flag].value && equals)
        return FAIL(error, COVEY_BAD_REQUEST, "%s takes no value", flags[flag].name);
    if (needs_value(flag) && (!value || (!equals && is_flag(value))))
        return FAIL(error, COVEY_BAD_REQUEST, "%s needs a value", flags[flag].name);
    invocation->flags[flag] = value ? value : "";
    return COVEY_OK;
}

covey_status arguments_parse(struct invocation *invocation, char **arguments, size_t count,
                             covey_error *error) {
    invocation->operands = arguments;
    invocation->first_literal = SIZE_MAX;
    for (size_t i = 0; i < count; i++) {
        char *argument = arguments[i];
        if (invocation->first_literal != SIZE_MAX || !is_flag(argument)) {
            arguments[invocation->operand_count++] = argument;
        } else if (strcmp(argument, "--") == 0) {
            invocation->first_literal = invocation->operand_count;
        } else {
            bool takes_next = i + 1 < count && argument_takes_next(argument, arguments[i + 1]);
            if (take_flag(invocation, argument, takes_next ? arguments[++i] : NULL, error))
                return COVEY_BAD_REQUEST;
        }
    }
    const struct command *command = invocation->command;
    if (invocation->operand_count < command->least_operands)
        return FAIL(error, COVEY_BAD_REQUEST, "%s needs %s", command->name, command->operands);
    if (invocation->operand_count > command->most_operands)
        return FAIL(error, COVEY_BAD_REQUEST, "%s does not expect the argument %s", command->name,
                    quote(covey_text(arguments[command->most_operands])).text);
    return COVEY_OK;
}

covey_status flag_refuse(const struct invocation *invocation, enum flag flag, const char *expected,
                         covey_error *error) {
    return FAIL(error, COVEY_BAD_REQUEST, "%s takes %s, and not %s", flags[flag].name, expected,
                quote(covey_text(invocation->flags[flag])).text);
}

covey_status flag_count(const struct invocation *invocation, enum flag flag, uint64_t most,
                        uint64_t *count, covey_error *error) {
    const char *text = invocation->flags[flag];
    if (!text || (units_read_count(text, count) && *count >= 1 && *count <= most))
        return COVEY_OK;
    char expected[64];
    snprintf(expected, sizeof expected, "a whole number from 1 to %" PRIu64, most);
    return flag_refuse(invocation, flag, expected, error);
}

covey_status flag_milliseconds(const struct invocation *invocation, enum flag flag, uint64_t *ms,
                               covey_error *error) {
    const char *text = invocation->flags[flag];
    micros duration = 0;
    if (text && (!units_read_duration(text, &duration) || duration < MILLISECOND))
        return flag_refuse(invocation, flag, "a time from 1ms up, such as 500ms, 90s or 5m", error);
    *ms = (uint64_t)(duration / MILLISECOND);
    return COVEY_OK;
}

bool operand_is_input(const struct invocation *invocation, size_t index) {
    return index < invocation->first_literal && strcmp(invocation->operands[index], "-") == 0;
}
