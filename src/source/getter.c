/* The source of an embedding program: its callback. */
#include "source/kind.h"

static covey_status check(const struct source_check *check, covey_error *error) {
    return check->job.settings->getter ? COVEY_OK
                                       : FAIL(error, COVEY_BAD_REQUEST, "the getter is NULL");
}

/* A callback cannot be interrupted, so a late one is failed when it returns. */
static void load(const struct job *job, void **connection) {
    (void)connection;
    for (size_t i = 0; i < job->count; i++)
        job->settings->getter(job->settings->getter_context, job->loads[i]->key, job->loads[i]);
    if (clock_now() >= job->deadline)
        job_give_up(job, "the getter returned");
}

const struct source_kind getter_kind = {.name = "getter", .check = check, .load = load};
