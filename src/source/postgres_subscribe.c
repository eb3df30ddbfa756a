/* LISTEN succeeds through a pooler in transaction mode, but stays on a session that others get
 * next, and its notifications are lost. So the session first listens on a channel that nobody else
 * knows, and must hear a notification there.
 *
 * Behind a pooler, a second connection sends it: a session does hear its own, within the sending
 * transaction. Even that channel should not be left on a pooled session, so the two connections
 * first look for signs that they share sessions. */
#include "source/postgres_subscribe.h"

#include "base/random.h"

#include <inttypes.h>
#include <poll.h>
#include <stdio.h>

#define PROOF_TIME SECOND

#define ADVICE "; notify needs a session of its own, so give notify_url the server's address"

static covey_status fail_as_shared(covey_error *error) {
    return FAIL(error, COVEY_UNAVAILABLE, "a pooler shares the session with other clients" ADVICE);
}

static bool is_pooled(const struct subscription *subscription) {
    return subscription->process != (uint64_t)PQbackendPID(subscription->session);
}

/* The order of turns shows up a pooler that reuses the last session, and one that rotates them. */
static covey_status look_for_sharing(const struct job *job, const struct subscription *subscription,
                                     PGconn *other, covey_error *error) {
    covey_status status = COVEY_OK;
    for (const char *turn = "ossoos"; *turn && status == COVEY_OK; turn++) {
        uint64_t process;
        bool is_self = *turn == 's';
        status =
            postgres_ask_process(job, is_self ? subscription->session : other, &process, error);
        if (status == COVEY_OK && is_self != (process == subscription->process))
            return fail_as_shared(error);
    }
    return status;
}

static covey_status run_on_channel(const struct job *job, PGconn *session, const char *verb,
                                   const char *channel, covey_error *error) {
    char *name = PQescapeIdentifier(session, channel, strlen(channel));
    struct buffer command = {0};
    buffer_print(&command, "%s %s", verb, name ? name : "");
    covey_status status = !name || command.failed
                              ? FAIL_MEMORY(error)
                              : postgres_run(job, session, command.data, NULL, error);
    buffer_free(&command);
    PQfreemem(name);
    return status;
}

static covey_status await_notification(const struct job *job, PGconn *session, covey_error *error) {
    struct job brief = job_within(job, PROOF_TIME);
    PGnotify *notice;
    while (!(notice = PQnotifies(session))) {
        if (!job_await(&brief, PQsocket(session), POLLIN))
            return FAIL(error, COVEY_UNAVAILABLE, "a trial notification was not heard" ADVICE);
        if (!PQconsumeInput(session))
            return postgres_explain(session, NULL, error);
    }
    PQfreemem(notice);
    return COVEY_OK;
}

static covey_status prove(const struct job *job, PGconn *session, PGconn *sender,
                          covey_error *error) {
    char channel[32];
    snprintf(channel, sizeof channel, "covey_trial_%016" PRIx64, random_seed());
    covey_status status = run_on_channel(job, session, "LISTEN", channel, error);
    if (status == COVEY_OK)
        status = run_on_channel(job, sender, "NOTIFY", channel, error);
    if (status == COVEY_OK)
        status = await_notification(job, session, error);
    covey_error ignored;
    covey_status ending =
        run_on_channel(job, session, "UNLISTEN", channel, status == COVEY_OK ? error : &ignored);
    return status == COVEY_OK ? ending : status;
}

static covey_status prove_through_pooler(const struct job *job,
                                         const struct postgres_target *target,
                                         const struct subscription *subscription,
                                         covey_error *error) {
    PGconn *sender;
    covey_status status = postgres_connect(job, target, &sender, error);
    if (status == COVEY_OK)
        status = look_for_sharing(job, subscription, sender, error);
    if (status == COVEY_OK)
        status = prove(job, subscription->session, sender, error);
    PQfinish(sender);
    return status;
}

covey_status postgres_subscribe(const struct job *job, struct silent_hosts *silent,
                                struct subscription *subscription, covey_error *error) {
    const struct source_settings *settings = job->settings;
    struct postgres_target target = {source_notify_url(settings), true, silent};
    *subscription = (struct subscription){0};
    covey_status status = postgres_connect(job, &target, &subscription->session, error);
    PGconn *session = subscription->session;
    if (status == COVEY_OK)
        status = postgres_ask_process(job, session, &subscription->process, error);
    if (status == COVEY_OK)
        status = is_pooled(subscription) ? prove_through_pooler(job, &target, subscription, error)
                                         : prove(job, session, session, error);
    if (status == COVEY_OK)
        status = server_ask(job, session, &subscription->server, error);
    if (status == COVEY_OK)
        status = spelling_ask(job, session, &subscription->spelling, error);
    return status == COVEY_OK ? run_on_channel(job, session, "LISTEN", settings->notify, error)
                              : status;
}

/* A pooler's mode can change while it runs. The empty query stays out of the server's log. */
covey_status subscription_ping(const struct job *job, const struct subscription *subscription,
                               covey_error *error) {
    if (!is_pooled(subscription))
        return postgres_run(job, subscription->session, "", NULL, error);
    uint64_t process;
    covey_status status = postgres_ask_process(job, subscription->session, &process, error);
    return status == COVEY_OK && process != subscription->process ? fail_as_shared(error) : status;
}
