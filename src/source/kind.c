#include "source/kind.h"

#include "base/thread.h"
#include "base/units.h"

static bool is_stopping(const struct job *job) {
    return bell_wait(job->stop, 0);
}

bool job_is_over(const struct job *job) {
    return clock_now() >= job->deadline || is_stopping(job);
}

void job_fail(const struct job *job, covey_status status, const char *message) {
    for (size_t i = 0; i < job->count; i++)
        load_fail(job->loads[i], status, "%s", message);
}

void job_give_up(const struct job *job, const char *cause) {
    bool stopping = is_stopping(job);
    for (size_t i = 0; i < job->count; i++) {
        if (stopping)
            load_fail_stopped(job->loads[i]);
        else
            load_fail(job->loads[i], COVEY_TIMEOUT, "%s after the source's timeout of %s", cause,
                      units_write_duration(job->settings->timeout).text);
    }
}

void load_fail_stopped(covey_load *load) {
    load_fail(load, COVEY_UNAVAILABLE, "the source is stopping");
}
