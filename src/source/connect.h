/* Connecting through a database's library, which looks up host names with a call that nothing can
 * interrupt. The attempt runs on a thread of its own, and is left behind if the job ends first.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_CONNECT_H
#define COVEY_SOURCE_CONNECT_H

#include "source/kind.h"

struct connector {
    /* Its job has only a deadline, `stop`, and of the settings `url`, `ca_file` and `timeout`. It
     * may leave a session after a failure too. */
    covey_status (*open)(const struct job *job, void **session, covey_error *error);
    void (*close)(void *session); /* takes NULL */
};

/* Gives what `open` gives, or COVEY_TIMEOUT and no session soon after the job is over. */
covey_status job_connect(const struct job *job, const struct connector *connector, void **session,
                         covey_error *error);

#endif
