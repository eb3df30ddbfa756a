/* Runs a node until it is told to stop.
 *
 * The main thread starts the node and reloads it, and may be stuck in either for any time: a file
 * can be a FIFO, or on a mount that hangs. So another thread takes the signals, stops the node and
 * ends the process. The signals are blocked before any thread starts and are taken with sigwait, so
 * the only handler is the one that exits at a second SIGTERM or SIGINT. */
#include "cli/cli.h"

#include "base/log.h"
#include "base/thread.h"
#include "cli/log_queue.h"
#include "node/stop.h"

#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#define START_GRACE (250 * MILLISECOND)

enum { START_POLL_MS = 5 };

struct server {
    const struct invocation *invocation;
    struct log_queue *queue;
    struct log log;

    pthread_mutex_t lock; /* over the rest; whoever ends the process keeps it */
    pthread_cond_t changed;
    covey_node *node; /* NULL until it has started */
    bool reload_is_wanted;
    bool is_reloading;
    bool is_stopping;
};

static sigset_t ending_signals(void) {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    return signals;
}

static sigset_t awaited_signals(void) {
    sigset_t signals = ending_signals();
    sigaddset(&signals, SIGHUP);
    return signals;
}

/* Ends the process in the middle of its work. exit() would clean up libraries that are in use, and
 * a sanitizer takes even _exit() for an orderly end, at which every thread has been joined. */
static _Noreturn void end_process(enum exit_code code) {
    /* Safe in a handler: it is all that _exit() does. */
    for (;;)
        syscall(SYS_exit_group, code); /* NOLINT(bugprone-signal-handler,cert-sig30-c) */
}

static void exit_at_once(int number) {
    (void)number;
    end_process(EXIT_FAILED);
}

/* Makes the next signal end the process. It needs a handler, because process 1 of a container is
 * not ended by a signal's default action. */
static void exit_on_next_signal(void) {
    sigset_t ending = ending_signals();
    signal(SIGTERM, exit_at_once);
    signal(SIGINT, exit_at_once);
    pthread_sigmask(SIG_UNBLOCK, &ending, NULL);
}

static _Noreturn void exit_while_busy(struct server *server) {
    log_queue_close(server->queue);
    end_process(EXIT_DONE);
}

/* With the lock held. A node answers just before its start returns, and should then leave in good
 * order. One that is stuck in its start has not met its peers, and holds nothing. */
static void await_start(struct server *server) {
    for (micros end = clock_now() + START_GRACE; !server->node && clock_now() < end;) {
        pthread_mutex_unlock(&server->lock);
        poll(NULL, 0, START_POLL_MS);
        pthread_mutex_lock(&server->lock);
    }
}

static _Noreturn void stop(struct server *server) {
    pthread_mutex_lock(&server->lock);
    server->is_stopping = true;
    await_start(server);
    covey_node *node = server->node;
    if (!node) {
        LOG_NOTE(&server->log, "stopped before the node had started");
        exit_while_busy(server);
    }
    pthread_mutex_unlock(&server->lock);
    node_end_reloads(node);
    covey_node_leave(node);
    pthread_mutex_lock(&server->lock);
    if (server->is_reloading) {
        node_shut_down(node);
        exit_while_busy(server);
    }
    covey_node_stop(node);
    log_queue_close(server->queue);
    exit(EXIT_DONE);
}

static void *take_signals(void *argument) {
    struct server *server = argument;
    sigset_t awaited = awaited_signals();
    for (int number; sigwait(&awaited, &number) == 0 && number == SIGHUP;) {
        pthread_mutex_lock(&server->lock);
        server->reload_is_wanted = true;
        pthread_cond_signal(&server->changed);
        pthread_mutex_unlock(&server->lock);
    }
    exit_on_next_signal();
    stop(server);
}

/* NULL after a failure. */
static covey_config *load(struct server *server, covey_error *error) {
    covey_config *config;
    if (node_config_load(server->invocation, &config, error) != COVEY_OK)
        return NULL;
    covey_config_set_logger(config, log_queue_put, server->queue);
    return config;
}

static void start(struct server *server) {
    covey_error error;
    covey_node *node = NULL;
    covey_config *config = load(server, &error);
    if (config)
        covey_node_start(config, node_config_name(server->invocation), &node, &error);
    pthread_mutex_lock(&server->lock);
    if (!node) {
        log_queue_close(server->queue);
        exit((int)report_failure(server->invocation, &error));
    }
    server->node = node;
    pthread_mutex_unlock(&server->lock);
}

/* The node is told of a file that does not load too, so that it counts the refusal. */
static void reload(struct server *server) {
    covey_error error;
    covey_config *config = load(server, &error);
    if (covey_node_reload(server->node, config, config ? &error : NULL) == COVEY_OK)
        LOG_NOTE(&server->log, "reloaded");
    else
        LOG_ERROR(&server->log, "reload refused: %s", error.message);
}

/* The SIGHUPs that come during a reload cause one more, which reads the file anew. */
static _Noreturn void reload_when_wanted(struct server *server) {
    pthread_mutex_lock(&server->lock);
    for (;;) {
        while (!server->reload_is_wanted || server->is_stopping)
            pthread_cond_wait(&server->changed, &server->lock);
        server->reload_is_wanted = false;
        server->is_reloading = true;
        pthread_mutex_unlock(&server->lock);
        reload(server);
        pthread_mutex_lock(&server->lock);
        server->is_reloading = false;
    }
}

static enum exit_code run(const struct invocation *invocation) {
    sigset_t awaited = awaited_signals();
    pthread_sigmask(SIG_BLOCK, &awaited, NULL);
    signal(SIGPIPE, SIG_IGN);

    struct log_queue *queue = log_queue_new();
    struct server server = {.invocation = invocation,
                            .queue = queue,
                            .log = {log_queue_put, queue, COVEY_LOG_INFO},
                            .lock = PTHREAD_MUTEX_INITIALIZER,
                            .changed = PTHREAD_COND_INITIALIZER};
    pthread_t thread;
    if (!queue || !thread_start(&thread, "covey-signals", take_signals, &server))
        return report_failure(invocation,
                              &(covey_error){COVEY_UNAVAILABLE, "cannot start a thread"});
    start(&server);
    reload_when_wanted(&server);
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
