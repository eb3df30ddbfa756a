/* Runs a node until it is told to stop. The signals are blocked before any thread starts and are
 * taken with sigwait, so the only handler is the one that exits at a second SIGTERM or SIGINT. */
#include "cli/cli.h"

#include "base/log.h"
#include "cli/log_queue.h"

#include <signal.h>
#include <unistd.h>

static covey_status load(const struct invocation *invocation, struct log_queue *queue,
                         covey_config **config, covey_error *error) {
    covey_status status = node_config_load(invocation, config, error);
    if (status == COVEY_OK)
        covey_config_set_logger(*config, log_queue_put, queue);
    return status;
}

static void reload(const struct invocation *invocation, struct log_queue *queue, covey_node *node) {
    const struct log log = {log_queue_put, queue, COVEY_LOG_INFO};
    covey_config *config;
    covey_error error;
    if (load(invocation, queue, &config, &error) == COVEY_OK &&
        covey_node_reload(node, config, &error) == COVEY_OK)
        LOG_NOTE(&log, "reloaded");
    else
        LOG_ERROR(&log, "reload refused: %s", error.message);
}

static void exit_at_once(int number) {
    (void)number;
    _exit(EXIT_FAILED);
}

/* Makes the next signal end the process. It needs a handler, because process 1 of a container is
 * not ended by a signal's default action. */
static void exit_on_next(const sigset_t *ending) {
    signal(SIGTERM, exit_at_once);
    signal(SIGINT, exit_at_once);
    pthread_sigmask(SIG_UNBLOCK, ending, NULL);
}

static enum exit_code run(const struct invocation *invocation) {
    sigset_t ending;
    sigemptyset(&ending);
    sigaddset(&ending, SIGTERM);
    sigaddset(&ending, SIGINT);
    sigset_t awaited = ending;
    sigaddset(&awaited, SIGHUP);
    pthread_sigmask(SIG_BLOCK, &awaited, NULL);
    signal(SIGPIPE, SIG_IGN);

    covey_config *config;
    covey_node *node;
    covey_error error;
    struct log_queue *queue = log_queue_new();
    if (!queue)
        return report_failure(invocation,
                              &(covey_error){COVEY_UNAVAILABLE, "cannot start the log's thread"});
    if (load(invocation, queue, &config, &error) != COVEY_OK ||
        covey_node_start(config, node_config_name(invocation), &node, &error) != COVEY_OK) {
        log_queue_destroy(queue);
        return report_failure(invocation, &error);
    }

    int number;
    while (sigwait(&awaited, &number) == 0 && number == SIGHUP)
        reload(invocation, queue, node);
    exit_on_next(&ending);
    covey_node_leave(node);
    covey_node_stop(node);
    log_queue_destroy(queue);
    return EXIT_DONE;
}

const struct command serve_command = {
    .name = "serve",
    .operands = "FILE",
    .summary = "run a node",
    .details =
        "Runs one node of the cluster that FILE describes, and logs to standard error. --node\n"
        "may be left out if the file has one node, or one that is named like this host.\n\n"
        "SIGHUP reloads the file. SIGTERM or SIGINT hands the entries over to the other nodes\n"
        "and stops; a second one stops at once.",
    .least_operands = 1,
    .most_operands = 1,
    .flags = NODE_FLAGS,
    .run = run,
};
