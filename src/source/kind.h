/* What one kind of source implements. A kind is plain blocking code: source.c gives it threads,
 * and gives each thread a connection of its own. To add one, list it here and in source.c. */
#ifndef COVEY_SOURCE_KIND_H
#define COVEY_SOURCE_KIND_H

#include "source/source.h"

/* Loads that go to the source together: one, or up to `batch`. */
struct job {
    const struct source_settings *settings;
    const struct source_host *host;
    void *shared; /* from the kind's `share` */
    covey_load **loads;
    size_t count;
    micros deadline;
    int stop; /* a bell that rings, for good, when the source is being destroyed */
};

struct source_kind {
    const char *name;

    /* As source_check. */
    covey_status (*check)(const struct source_settings *settings, const struct log *log,
                          covey_error *error);

    /* Optional. Makes what the source's threads have in common, or NULL when out of memory. */
    void *(*share)(const struct source_settings *settings);
    void (*unshare)(void *shared);

    /* Answers the job's loads, and returns soon after job_is_over. `*connection` is this thread's:
     * it starts as NULL and keeps what the last call left there. */
    void (*load)(const struct job *job, void **connection);

    /* Frees a connection that is not NULL, when its thread has been idle for a while or ends. */
    void (*disconnect)(void *connection);
};

extern const struct source_kind getter_kind;
extern const struct source_kind loader_kind;
extern const struct source_kind sqlite_kind;

static inline covey_load *load_at(struct list *link) {
    return OWNER_OF(link, covey_load, link);
}

/* True once the deadline has passed or the source is stopping. It makes a system call. */
bool job_is_over(const struct job *job);

/* Fails all of the job's loads. */
void job_fail(const struct job *job, covey_status status, const char *message);

/* Fails the loads of a job that is over, as timed out or as stopped. `cause` says what took too
 * long, as in "the query was still running". */
void job_give_up(const struct job *job, const char *cause);

/* The failure of a load that the source's stopping cuts short. */
void load_fail_stopped(covey_load *load);

#endif
