/* The `covey` program: finds the subcommand, and prints the help. */
#include "cli/cli.h"

#include "base/bounds.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>

#define DEFAULT_ENDPOINT "tcp://127.0.0.1:7001"

static const struct command *const commands[] = {
    &serve_command, &check_command, &get_command,     &set_command,   &delete_command,
    &flush_command, &stats_command, &cluster_command, &bench_command, &keygen_command,
};

static void print_overview(FILE *to) {
    fputs("Covey is a distributed read-through cache.\n\n"
          "Usage: covey COMMAND [ARGUMENT...] [FLAG...]\n\n"
          "Commands:\n",
          to);
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        fprintf(to, "  %s %-*s%s\n", commands[i]->name, 23 - (int)strlen(commands[i]->name),
                commands[i]->operands, commands[i]->summary);
    fputs("\n`covey COMMAND --help` shows a command's flags, and `covey --version` the version.\n"
          "Exit codes: 0 done, 1 not found, 2 usage or configuration, 3 any other failure.\n",
          to);
}

static void print_help(const struct command *command) {
    printf("Usage: covey %s%s%s%s\n\n%s\n%s", command->name, command->operands[0] ? " " : "",
           command->operands, command->flags ? " [FLAG...]" : "", command->details,
           command->flags ? "\nFlags:\n" : "");
    print_flags(command->flags);
}

static const struct command *find_command(const char *name) {
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        if (strcmp(name, commands[i]->name) == 0)
            return commands[i];
    }
    return NULL;
}

static bool has_flag(char **arguments, size_t count, const char *name) {
    for (size_t i = 0; i < count && strcmp(arguments[i], "--") != 0; i++) {
        if (strcmp(arguments[i], name) == 0)
            return true;
    }
    return false;
}

/* Removes and returns the first argument that is neither a flag nor a flag's value, or NULL. */
static const char *take_word(char **arguments, size_t *count) {
    size_t at = 0;
    while (at < *count && arguments[at][0] == '-')
        at += 1 + argument_wants_value(arguments[at]);
    if (at >= *count)
        return NULL;
    const char *word = arguments[at];
    for (--*count; at < *count; at++)
        arguments[at] = arguments[at + 1];
    return word;
}

/* NULL if neither is given. */
static const char *flag_or_variable(const struct invocation *invocation, enum flag flag,
                                    const char *name) {
    const char *variable = getenv(name);
    if (invocation->flags[flag])
        return invocation->flags[flag];
    return variable && variable[0] ? variable : NULL;
}

static covey_status set_keys(const struct invocation *invocation, covey_error *error) {
    const char *key = flag_or_variable(invocation, FLAG_KEY, "COVEY_KEY");
    const char *server_key = flag_or_variable(invocation, FLAG_SERVER_KEY, "COVEY_SERVER_KEY");
    if (!key != !server_key)
        return FAIL(error, COVEY_BAD_REQUEST,
                    "--key ($COVEY_KEY) and --server-key ($COVEY_SERVER_KEY) go together");
    return key ? covey_client_set_keys(invocation->client, key, server_key, error) : COVEY_OK;
}

static covey_status open_client(struct invocation *invocation, covey_error *error) {
    const char *endpoints = flag_or_variable(invocation, FLAG_ENDPOINT, "COVEY_ENDPOINT");
    uint64_t timeout_ms;
    covey_status status = flag_milliseconds(invocation, FLAG_TIMEOUT, &timeout_ms, error);
    if (status != COVEY_OK)
        return status;
    if (micros_from_ms(timeout_ms) > LIMIT_TIMEOUT)
        return FAIL(error, COVEY_BAD_REQUEST, "--timeout can be an hour at most");
    status =
        covey_client_open(endpoints ? endpoints : DEFAULT_ENDPOINT, &invocation->client, error);
    if (status != COVEY_OK && endpoints && !invocation->flags[FLAG_ENDPOINT])
        return FAIL(error, status, "COVEY_ENDPOINT: %s", error->message);
    if (status != COVEY_OK)
        return status;
    covey_client_set_timeout(invocation->client, (uint32_t)timeout_ms);
    return set_keys(invocation, error);
}

static enum exit_code run(const struct command *command, char **arguments, size_t count) {
    struct invocation invocation = {.command = command};
    covey_error error;
    if (arguments_parse(&invocation, arguments, count, &error) != COVEY_OK) {
        print_error("%s; see `covey %s --help`", error.message, command->name);
        return EXIT_USAGE;
    }
    bool ready =
        !(command->flags & TAKES(FLAG_ENDPOINT)) || open_client(&invocation, &error) == COVEY_OK;
    enum exit_code code = ready ? command->run(&invocation) : report_failure(&invocation, &error);
    covey_client_close(invocation.client);
    return code;
}

static enum exit_code dispatch(char **arguments, size_t count) {
    if (has_flag(arguments, count, "--version")) {
        printf("covey %s\n", covey_version());
        return EXIT_DONE;
    }
    bool help = has_flag(arguments, count, "--help") || has_flag(arguments, count, "-h");
    const char *name = take_word(arguments, &count);
    if (name && strcmp(name, "help") == 0) {
        help = true;
        name = take_word(arguments, &count);
    }
    if (!name && (help || count == 0)) {
        print_overview(help ? stdout : stderr);
        return help ? EXIT_DONE : EXIT_USAGE;
    }
    const struct command *command = name ? find_command(name) : NULL;
    if (!command) {
        print_error("%s is not a command; see `covey --help`",
                    quote(covey_text(name ? name : arguments[0])).text);
        return EXIT_USAGE;
    }
    if (!help)
        return run(command, arguments, count);
    print_help(command);
    return EXIT_DONE;
}

/* Every connection takes a descriptor, and the usual soft limit is 1024. */
static void raise_descriptor_limit(void) {
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

int main(int argc, char **argv) {
    raise_descriptor_limit();
    enum exit_code code = dispatch(argv + 1, argc > 0 ? (size_t)argc - 1 : 0);
    if (fflush(stdout) != 0 || ferror(stdout)) {
        print_error("cannot write the output: %m");
        return EXIT_FAILED;
    }
    return (int)code;
}
