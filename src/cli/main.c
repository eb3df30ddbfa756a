/* The `covey` program: finds the subcommand, and prints the help. */
#include "cli/cli.h"

#include "base/suggestion.h"
#include "client/call.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

static const struct command *const commands[] = {
    &serve_command,   &check_command, &get_command,    &set_command,
    &delete_command,  &flush_command, &ping_command,   &stats_command,
    &cluster_command, &bench_command, &keygen_command,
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
        at += 1 + argument_takes_next(arguments[at], at + 1 < *count ? arguments[at + 1] : NULL);
    if (at >= *count)
        return NULL;
    const char *word = arguments[at];
    for (--*count; at < *count; at++)
        arguments[at] = arguments[at + 1];
    return word;
}

/* `command` is NULL if none was recognised. */
static enum exit_code report_usage(const struct command *command, const covey_error *error) {
    bool is_question = error->message[strlen(error->message) - 1] == '?';
    print_error("%s%s `covey %s%s--help`", error->message, is_question ? " See" : "; see",
                command ? command->name : "", command ? " " : "");
    return EXIT_USAGE;
}

static enum exit_code report_unknown(const char *word) {
    struct suggestion names = {.wrong = word};
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        suggestion_offer(&names, commands[i]->name);
    suggestion_offer(&names, word[0] == '-' ? "--help" : "help");
    suggestion_offer(&names, "--version");
    covey_error error;
    error_format(&error, COVEY_BAD_REQUEST, "%s is not a command", quote(covey_text(word)).text);
    suggestion_add_to(&names, &error);
    return report_usage(NULL, &error);
}

static enum exit_code run(const struct command *command, char **arguments, size_t count) {
    struct call query = {0};
    struct invocation invocation = {.command = command, .query = &query};
    covey_error error;
    if (arguments_parse(&invocation, arguments, count, &error) != COVEY_OK)
        return report_usage(command, &error);
    bool ready = !(command->flags & TAKES(FLAG_ENDPOINT)) ||
                 connect_client(&invocation, given_endpoints(&invocation), &invocation.client,
                                &error) == COVEY_OK;
    enum exit_code code = ready ? command->run(&invocation) : report_failure(&invocation, &error);
    call_free(&query);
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
    if (!command)
        return report_unknown(name ? name : arguments[0]);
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

/* A socket would otherwise take the number of a closed one, and be read or written in its place.
 * Each is opened the wrong way round, so that using it still fails. */
static void reserve_standard_descriptors(void) {
    for (int descriptor = STDIN_FILENO; descriptor <= STDERR_FILENO; descriptor++) {
        if (fcntl(descriptor, F_GETFD) < 0)
            open("/dev/null", descriptor == STDIN_FILENO ? O_WRONLY : O_RDONLY);
    }
}

int main(int argc, char **argv) {
    reserve_standard_descriptors();
    raise_descriptor_limit();
    enum exit_code code = dispatch(argv + 1, argc > 0 ? (size_t)argc - 1 : 0);
    if (fflush(stdout) != 0 || ferror(stdout)) {
        print_error("cannot write the output: %m");
        return EXIT_FAILED;
    }
    return (int)code;
}
