#include "source/kind.h"

#include "base/bytes.h"
#include "base/thread.h"
#include "base/units.h"

#include <errno.h>
#include <poll.h>
#include <unistd.h>

#define WARNING_INTERVAL (600 * SECOND)
#define ASK_INTERVAL (250 * MILLISECOND)

bool job_is_stopping(const struct job *job) {
    return wakeup_wait(job->stop, 0);
}

static bool is_in_vain(const struct job *job) {
    return job->is_in_vain && job->is_in_vain(job->context);
}

bool job_is_over(const struct job *job) {
    return clock_now() >= job->deadline || job_is_stopping(job) || is_in_vain(job);
}

int job_await(const struct job *job, int descriptor, int events) {
    struct pollfd items[] = {{.fd = descriptor, .events = (short)events},
                             {.fd = job->stop, .events = POLLIN}};
    for (micros now; (now = clock_now()) < job->deadline && !is_in_vain(job);) {
        micros end = job->is_in_vain ? LESSER(job->deadline, now + ASK_INTERVAL) : job->deadline;
        int ready = poll(items, COUNT_OF(items), clock_poll_ms(end, now));
        if (ready > 0 || (ready < 0 && errno != EINTR))
            return items[1].revents ? 0 : items[0].revents;
    }
    return 0;
}

void job_pause(const struct job *job, micros pause) {
    wakeup_wait(job->stop, LESSER(clock_now() + pause, job->deadline));
}

struct job job_within(const struct job *job, micros time) {
    struct job brief = *job;
    brief.deadline = LESSER(job->deadline, micros_after(clock_now(), time));
    return brief;
}

void job_warn(const struct job *job, enum job_warning warning, const char *what, const char *why) {
    micros now = clock_now();
    micros until = job->quiet_until[warning];
    if (now >= until &&
        atomic_compare_exchange_strong(&job->quiet_until[warning], &until, now + WARNING_INTERVAL))
        LOG_WARN(job->host->log, "group %s: %s: %s", job->host->group, what, why);
}

void job_put_back(const struct job *job) {
    *job->is_put_back = true;
}

void job_fail(const struct job *job, covey_status status, const char *message) {
    for (size_t i = 0; i < job->count; i++)
        load_fail(job->loads[i], status, "%s", message);
}

void job_give_up(const struct job *job, const char *cause) {
    bool stopping = job_is_stopping(job);
    for (size_t i = 0; i < job->count; i++) {
        if (stopping)
            load_fail_stopped(job->loads[i]);
        else
            load_fail_late(job->loads[i], job->settings, cause);
    }
}

void job_fail_with(const struct job *job, const covey_error *error) {
    if (error->status == COVEY_TIMEOUT && job_is_over(job))
        job_give_up(job, error->message);
    else
        job_fail(job, error->status == COVEY_UNAVAILABLE ? COVEY_SOURCE_ERROR : error->status,
                 error->message);
}

covey_status check_ca_file(const struct source_settings *settings, covey_error *error) {
    if (settings->ca_file && access(settings->ca_file, R_OK) != 0)
        return FAIL(error, COVEY_BAD_REQUEST, "cannot read ca_file: %m");
    return COVEY_OK;
}

covey_status check_batch_setting(const struct source_settings *settings, covey_error *error) {
    if (settings->batch && !settings->batch_query)
        return FAIL(error, COVEY_BAD_REQUEST, "batch needs a batch_query");
    return COVEY_OK;
}

covey_status check_url_credentials(const char *setting, const char *url, covey_error *error) {
    const char *scheme_end = strstr(url, "://");
    const char *last = strrchr(url, '@');
    if (!scheme_end || !last || strpbrk(scheme_end + strlen("://"), "@/") == last)
        return COVEY_OK;
    return FAIL(error, COVEY_BAD_REQUEST,
                "%s has a stray @ or /: in a user, password or parameter, write %%40 and %%2F",
                setting);
}

void load_fail_late(covey_load *load, const struct source_settings *settings, const char *cause) {
    load_fail(load, COVEY_TIMEOUT, "%s after the source's timeout of %s", cause,
              units_write_duration(settings->timeout).text);
}

void load_fail_stopped(covey_load *load) {
    load_fail(load, COVEY_UNAVAILABLE, "the source is stopping");
}
