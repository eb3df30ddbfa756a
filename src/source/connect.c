#include "source/connect.h"

#include "base/thread.h"

#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>

/* An attempt that is not stuck in a lookup ends with its job, and tells the cause itself. */
#define GRACE (50 * MILLISECOND)

/* It has its own copy of all that it uses, since it may outlive the source. */
struct attempt {
    const struct connector *connector;
    struct source_settings settings;
    struct job job;
    int ended;
    atomic_bool one_has_left; /* of the thread and its caller; the second frees the attempt */

    covey_status status;
    void *session;
    covey_error error;
    char texts[];
};

static void attempt_free(struct attempt *attempt) {
    wakeup_close(attempt->ended);
    wakeup_close(attempt->job.stop);
    free(attempt);
}

/* NULL when out of memory or descriptors. */
static struct attempt *attempt_new(const struct job *job, const char *url,
                                   const struct connector *connector, void *session) {
    const char *ca_file = job->settings->ca_file;
    size_t url_size = strlen(url) + 1;
    size_t ca_file_size = ca_file ? strlen(ca_file) + 1 : 0;
    struct attempt *attempt = malloc(sizeof *attempt + url_size + ca_file_size);
    if (!attempt)
        return NULL;
    *attempt = (struct attempt){.connector = connector,
                                .settings.timeout = job->settings->timeout,
                                .job = {.settings = &attempt->settings,
                                        .deadline = job->deadline,
                                        .stop = fcntl(job->stop, F_DUPFD_CLOEXEC, 0)},
                                .ended = wakeup_open(),
                                .session = session};
    attempt->settings.url = memcpy(attempt->texts, url, url_size);
    if (ca_file)
        attempt->settings.ca_file = memcpy(attempt->texts + url_size, ca_file, ca_file_size);
    if (attempt->ended >= 0 && (attempt->job.stop >= 0 || job->stop < 0))
        return attempt;
    attempt_free(attempt);
    return NULL;
}

static void *run(void *argument) {
    struct attempt *attempt = argument;
    attempt->status = attempt->connector->open(&attempt->job, &attempt->session, &attempt->error);
    if (atomic_exchange(&attempt->one_has_left, true)) {
        attempt->connector->close(attempt->session);
        attempt_free(attempt);
    } else {
        wakeup_signal(attempt->ended); /* the caller joins this thread before it frees anything */
    }
    return NULL;
}

/* Better than not connecting, when there is no thread to spare. */
static covey_status open_here(const struct job *job, const char *url,
                              const struct connector *connector, void **session,
                              covey_error *error) {
    if (connector->ignores_deadline)
        return FAIL(error, COVEY_UNAVAILABLE, "out of memory, threads or descriptors");
    struct source_settings settings = *job->settings;
    struct job here = {.settings = &settings, .deadline = job->deadline, .stop = job->stop};
    settings.url = url;
    return connector->open(&here, session, error);
}

covey_status job_connect(const struct job *job, const char *url, const struct connector *connector,
                         void **session, covey_error *error) {
    pthread_t thread;
    struct attempt *attempt = attempt_new(job, url, connector, *session);
    if (!attempt || !thread_start_small(&thread, "covey-connect", run, attempt)) {
        if (attempt)
            attempt_free(attempt);
        return open_here(job, url, connector, session, error);
    }
    if (!job_await(job, attempt->ended, POLLIN))
        wakeup_wait(attempt->ended, clock_now() + GRACE);
    if (!atomic_exchange(&attempt->one_has_left, true)) {
        pthread_detach(thread);
        *session = NULL;
        return FAIL(error, COVEY_TIMEOUT, "the server, or the name server, had not answered");
    }
    pthread_join(thread, NULL);
    covey_status status = attempt->status;
    *session = attempt->session;
    if (status != COVEY_OK && error)
        *error = attempt->error;
    attempt_free(attempt);
    return status;
}
