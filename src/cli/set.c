#include "cli/cli.h"

#include "base/bounds.h"

#include <stdio.h>
#include <unistd.h>

static covey_status read_input(struct buffer *value, covey_error *error) {
    if (isatty(STDIN_FILENO))
        print_error("reading the value from the terminal; end it with Ctrl-D");
    while (!feof(stdin)) {
        if (!buffer_reserve(value, 64 * KIB))
            return FAIL_MEMORY(error);
        value->size += fread(value->data + value->size, 1, 64 * KIB, stdin);
        if (ferror(stdin))
            return FAIL(error, COVEY_UNAVAILABLE, "cannot read standard input: %m");
        if (value->size > LIMIT_VALUE)
            return FAIL(error, COVEY_TOO_LARGE, "no value can have more than %zu MiB",
                        LIMIT_VALUE / MIB);
    }
    return COVEY_OK;
}

static enum exit_code run(const struct invocation *invocation) {
    char **operands = invocation->operands;
    bool from_input = invocation->operand_count == 2 || operand_is_input(invocation, 2);
    struct buffer input = {0};
    covey_names *unreached = NULL;
    uint64_t ttl_ms;
    covey_error error;
    covey_status status = flag_milliseconds(invocation, FLAG_TTL, &ttl_ms, &error);
    if (status == COVEY_OK && from_input)
        status = read_input(&input, &error);
    if (status == COVEY_OK)
        status = covey_client_set(invocation->client, operands[0], covey_text(operands[1]),
                                  from_input ? buffer_bytes(&input) : covey_text(operands[2]),
                                  ttl_ms, &unreached, &error);
    buffer_free(&input);
    return report_write(invocation, status, unreached, &error);
}

const struct command set_command = {
    .name = "set",
    .operands = "GROUP KEY [VALUE]",
    .summary = "put a value in the cache",
    .details =
        "Puts a value in the cache, and not in the source. If VALUE is left out or is -, the\n"
        "value is all of standard input, byte for byte.",
    .least_operands = 2,
    .most_operands = 3,
    .flags = CLIENT_FLAGS | TAKES(FLAG_TTL),
    .run = run,
};
