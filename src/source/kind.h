/* What one kind of source implements. A kind is plain blocking code: runners.c gives it threads,
 * and gives each thread a connection of its own. To add one, list it here and in source.c.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_KIND_H
#define COVEY_SOURCE_KIND_H

#include "base/bytes.h"
#include "cache/load.h"
#include "source/backoff.h"
#include "source/connection_limit.h"
#include "source/queue.h"
#include "source/settings.h"

enum job_warning {
    WARNING_BATCH,
    WARNING_SPELLING,
    WARNING_BEHIND,
    WARNING_ELSEWHERE,
    WARNING_COUNT,
};

/* Loads that go to the source together: one, or up to `batch`. */
struct job {
    const struct source_settings *settings;
    const struct source_host *host;
    void *shared; /* from the kind's `share` */
    struct backoff *backoff;
    struct connection_limit *limit;
    _Atomic(micros) *quiet_until; /* for each job_warning */
    bool *is_put_back;
    covey_load **loads;
    size_t count;
    micros deadline;
    int stop; /* a wakeup that is signalled, for good, when the source is being destroyed */

    /* Optional. The job is over too once this is true, which a wait asks a few times a second. */
    bool (*is_in_vain)(const void *context);
    const void *context;
};

/* One check of a source's settings. */
struct source_check {
    struct job job;        /* it has only its settings and a deadline */
    const struct log *log; /* for warnings about a source that works */
    bool is_strict;        /* a server must be tried, even if that takes a request */
};

struct source_driver;

struct source_kind {
    const char *name;

    /* Gives COVEY_BAD_REQUEST for a mistake in the settings, and any other failure if they cannot
     * be checked now. */
    covey_status (*check)(const struct source_check *check, covey_error *error);

    /* For a kind that needs no threads. It takes the place of all the rest. */
    const struct source_driver *driver;

    /* Optional. Makes what the source's threads have in common, or NULL when out of memory. The job
     * has no loads and no deadline; its `stop` is signalled before `unshare`. */
    void *(*share)(const struct job *job);
    void (*unshare)(void *shared);

    /* Optional; see source_await_listening. */
    bool (*await_listening)(void *shared, micros deadline);

    /* Answers the job's loads, and returns soon after job_is_over. `*connection` is this thread's:
     * it starts as NULL and keeps what the last call left there. */
    void (*load)(const struct job *job, void **connection);

    /* Optional. Clears up what `load` has left running, once the readers have their answers. The
     * job has no loads now, but still holds its place among the source's `concurrency`. */
    void (*after_load)(const struct job *job, void *connection);

    /* Frees a connection that is not NULL, when its thread ends. */
    void (*disconnect)(void *connection);

    bool has_scarce_connections; /* so those that a burst has left over are closed sooner */
};

extern const struct source_kind dir_kind;
extern const struct source_kind getter_kind;
extern const struct source_kind http_kind;
extern const struct source_kind loader_kind;
extern const struct source_kind mysql_kind;
extern const struct source_kind postgres_kind;
extern const struct source_kind sqlite_kind;

/* True once the deadline has passed or the source is stopping. It makes a system call. */
bool job_is_over(const struct job *job);
bool job_is_stopping(const struct job *job);

/* Waits for poll's `events` on a descriptor, and gives those that came, or 0 if the job is over. */
int job_await(const struct job *job, int descriptor, int events);

/* Waits for that long, or until the job's deadline or stop. */
void job_pause(const struct job *job, micros pause);

/* A copy of the job that has at most that long from now. */
struct job job_within(const struct job *job, micros time);

/* Logs a warning of that kind once in ten minutes for each source. */
void job_warn(const struct job *job, enum job_warning warning, const char *what, const char *why);

/* Has all of the job's loads queue again, whatever answers they get, and its thread make way. */
void job_put_back(const struct job *job);

/* Fails all of the job's loads. */
void job_fail(const struct job *job, covey_status status, const char *message);

/* Fails the loads of a job that is over, as timed out or as stopped. `cause` says what took too
 * long, as in "the query was still running". */
void job_give_up(const struct job *job, const char *cause);

/* job_give_up for COVEY_TIMEOUT once the job is over, and otherwise job_fail. COVEY_UNAVAILABLE
 * becomes COVEY_SOURCE_ERROR for the client. */
void job_fail_with(const struct job *job, const covey_error *error);

/* For the kinds that have those settings. */
covey_status check_ca_file(const struct source_settings *settings, covey_error *error);
covey_status check_batch_setting(const struct source_settings *settings, covey_error *error);

/* Refuses a database URL whose password has a bare @ or /. Part of it would be taken for the host,
 * and a message would show it. */
covey_status check_url_credentials(const char *setting, const char *url, covey_error *error);

/* Fails a load that has run for too long. `cause` is as for job_give_up. */
void load_fail_late(covey_load *load, const struct source_settings *settings, const char *cause);

/* Fails a load because the source is stopping. */
void load_fail_stopped(covey_load *load);

#endif
