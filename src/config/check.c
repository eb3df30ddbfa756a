/* Checking a config's sources. A check may wait seconds for a server, so they run side by side.
 *
 * The checks are dealt into queues, and each queue is one thread's work. A queue holds one server's
 * checks, and a server has only a few queues. So a silent server delays no other's checks, and one
 * that works is not sent hundreds of connections at once. */
#include "config/config.h"

#include "base/bounds.h"
#include "base/bytes.h"
#include "base/thread.h"
#include "config/message.h"
#include "source/source.h"

#include <stdlib.h>

/* Once a queue has waited this long in vain, its checks find only the mistakes that need no server.
 * If the second is passed too, something in them does not keep to a timeout, such as a name lookup,
 * and the rest are left out. */
#define MOST_WASTED_WITH_SERVER (1500 * MILLISECOND)
#define MOST_WASTED (5 * SECOND)

enum { MOST_THREADS = 64, QUEUES_FOR_A_SERVER = 4 };

struct check {
    const struct group_config *group;
    covey_bytes server;
    struct check *next; /* in its queue */
    bool is_first;      /* of its queue */

    /* Written by the thread that takes the queue. */
    covey_error mistake;
    struct buffer warnings;
};

struct checks {
    struct check *all; /* in the file's order */
    size_t count;
    bool is_strict;
    size_t queues;
    atomic_size_t next; /* to be looked at */
    atomic_size_t queues_taken;
};

/* A URL's host and port, or else whatever tells where the source is. */
static covey_bytes server_of(const struct source_settings *source) {
    const char *place = source->url ? source->url : source->path ? source->path : "";
    const char *host = strstr(place, "://");
    if (!host)
        return covey_text(place);
    host += strlen("://");
    const char *end = host + strcspn(host, "/?");
    const char *at_sign = memrchr(host, '@', (size_t)(end - host));
    host = at_sign ? at_sign + 1 : host;
    return host < end ? bytes_of(host, (size_t)(end - host)) : covey_text(place);
}

static void add_check(struct checks *checks, const struct group_config *group) {
    struct check *check = &checks->all[checks->count++];
    *check = (struct check){.group = group, .server = server_of(&group->source)};
    int found = 0;
    for (struct check *earlier = check; earlier > checks->all;) {
        if (bytes_equal((--earlier)->server, check->server) && ++found == QUEUES_FOR_A_SERVER) {
            earlier->next = check;
            return;
        }
    }
    check->is_first = true;
    checks->queues++;
}

static void run_queue(struct check *check) {
    for (micros wasted = 0; check; check = check->next) {
        const struct log log = {log_keep, &check->warnings, COVEY_LOG_WARNING};
        struct source_settings source = check->group->source;
        if (wasted > MOST_WASTED_WITH_SERVER)
            source.timeout = 1;
        micros began = clock_now();
        if (wasted > MOST_WASTED)
            LOG_WARN(&log, "the %s source on line %u is not checked: its server does not answer",
                     source.type, source.line);
        else
            check->mistake.status = source_check(&source, &log, &check->mistake);
        if (check->warnings.size > 0)
            wasted += clock_now() - began;
    }
}

/* One failure is enough to fail the file, and the server's other sources would only wait too. */
static void run_queue_strictly(struct check *check) {
    for (covey_status status = COVEY_OK; check && status == COVEY_OK; check = check->next) {
        const struct log log = {log_keep, &check->warnings, COVEY_LOG_WARNING};
        status = source_check_strictly(&check->group->source, &log, &check->mistake);
        check->mistake.status = status;
    }
}

static void *run_queues(void *argument) {
    struct checks *checks = argument;
    for (size_t i; (i = checks->next++) < checks->count;) {
        if (checks->all[i].is_first) {
            checks->queues_taken++;
            (checks->is_strict ? run_queue_strictly : run_queue)(&checks->all[i]);
        }
    }
    return NULL;
}

/* The caller's thread takes part, so all are run even if no other can be started. */
static void run_checks(struct checks *checks) {
    pthread_t threads[MOST_THREADS - 1];
    size_t started = 0;
    while (started < COUNT_OF(threads) && started + 1 < checks->queues &&
           checks->queues_taken < checks->queues &&
           thread_start_small(&threads[started], "covey-check", run_queues, checks))
        started++;
    run_queues(checks);
    while (started > 0)
        pthread_join(threads[--started], NULL);
}

/* A source's error may show its path. If the path came from the environment, replace it with the
 * text from the config, such as ${NAME}. */
static void redact_path(const covey_config *config, const char *path, covey_error *error) {
    const struct redacted_path *redacted_path = config->redacted_paths;
    while (redacted_path && redacted_path->path != path)
        redacted_path = redacted_path->next;
    const char *found = redacted_path ? strstr(error->message, redacted_path->path) : NULL;
    if (found)
        error_format(error, error->status, "%.*s%s%s", (int)(found - error->message),
                     error->message, redacted_path->written, found + strlen(redacted_path->path));
}

static covey_status explain(const covey_config *config, struct check *check, covey_error *error) {
    const struct group_config *group = check->group;
    covey_status status = check->mistake.status;
    redact_path(config, group->source.path, &check->mistake);
    error_format(error, status, "group %s: %s", quote(covey_text(group->name)).text,
                 check->mistake.message);
    message_locate(error, status, config->file, group->source.line);
    return status;
}

static void warn_of_long_lease(const struct group_config *group, const struct log *log) {
    if (log && group->policy.near_lease >= DEFAULT_TIMEOUT)
        LOG_WARN(log,
                 "the near_lease of group %s is not below the clients' default timeout of 5s, so "
                 "a write that waits for it will fail",
                 group->name);
}

static covey_status check_sources(const covey_config *config, bool is_strict, const struct log *log,
                                  covey_error *error) {
    struct checks checks = {.all = calloc(config->group_count + 1, sizeof *checks.all),
                            .is_strict = is_strict};
    if (!checks.all)
        return FAIL_MEMORY(error);
    for (size_t i = 0; i < config->group_count; i++) {
        warn_of_long_lease(&config->groups[i], log);
        if (config->groups[i].source.type)
            add_check(&checks, &config->groups[i]);
    }
    run_checks(&checks);
    covey_status status = COVEY_OK;
    for (struct check *check = checks.all; check < checks.all + checks.count; check++) {
        log_replay(status == COVEY_OK ? log : NULL, &check->warnings);
        if (status == COVEY_OK && check->mistake.status != COVEY_OK)
            status = explain(config, check, error);
    }
    free(checks.all);
    return status;
}

covey_status config_check_sources(const covey_config *config, const struct log *log,
                                  covey_error *error) {
    return check_sources(config, false, log, error);
}

covey_status config_check_sources_strictly(const covey_config *config, const struct log *log,
                                           covey_error *error) {
    return check_sources(config, true, log, error);
}
