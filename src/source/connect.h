/* Connecting through a database's library, which looks up host names with a call that nothing can
 * interrupt. The attempt runs on a thread of its own, and is left behind if the job ends first.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_CONNECT_H
#define COVEY_SOURCE_CONNECT_H

#include "source/kind.h"

struct connector {
    /* Its job has only a deadline, `stop`, and of the settings `url`, `ca_file` and `timeout`. It
     * finds in `*session` what the caller has put there, and may leave one after a failure too. */
    covey_status (*open)(const struct job *job, void **session, covey_error *error);
    void (*close)(void *session); /* takes NULL */
    bool ignores_deadline;        /* so it is never run on the caller's thread */
};

/* Gives what `open` gives for that URL. If it is still running soon after the job is over, this
 * gives COVEY_TIMEOUT and sets `*session` to NULL; the thread closes the session in the end. */
covey_status job_connect(const struct job *job, const char *url, const struct connector *connector,
                         void **session, covey_error *error);

#endif
