/* The server notices a closed connection only when it next writes to it, so a second connection
 * kills the first. Behind a balancer, or after a failover, that may reach another server, where the
 * same id is a stranger's. So it kills only a session that is running a statement with our tag. */
#include "source/mysql_cancel.h"

#include <stdio.h>

#define GRACE (2 * SECOND) /* after the server's own limit should have ended the statement */
#define TIME_WHEN_STOPPING (200 * MILLISECOND)
#define LONGEST_PAUSE (250 * MILLISECOND)

static bool is_running(const struct job *job, struct my_session *killer,
                       const struct my_session *victim) {
    char command[160];
    snprintf(command, sizeof command,
             "SELECT 1 FROM information_schema.processlist WHERE id = %lu AND info LIKE '%s%%' "
             "LIMIT 1",
             victim->id, victim->tag);
    bool is_listed;
    covey_error ignored;
    my_finds_row(job, killer, command, &is_listed, &ignored);
    return is_listed;
}

/* False when there is nothing more to do. A full server has room again once the victim has gone. */
static bool try_to_kill(const struct job *job, struct my_session *killer,
                        const struct my_session *victim) {
    covey_error ignored;
    covey_status status = killer->handle ? COVEY_OK : my_connect(job, killer, &ignored);
    if (status != COVEY_OK) {
        my_close(killer);
        return status == COVEY_OVERLOADED;
    }
    if (!is_running(job, killer, victim))
        return false;
    char command[32];
    snprintf(command, sizeof command, "KILL %lu", victim->id);
    my_run(job, killer, command, NULL, &ignored);
    return true;
}

void my_cancel(const struct job *job, struct my_session *session, micros deadline) {
    my_close(session);
    if (!session->busy_from)
        return;
    struct job brief = *job;
    micros limit = GREATER(session->busy_from + job->settings->timeout, clock_now());
    brief.deadline = LESSER(deadline, limit + GRACE);
    if (job_is_stopping(job)) {
        brief.stop = -1;
        brief.deadline = clock_now() + TIME_WHEN_STOPPING;
    }
    struct my_session killer = {0};
    for (micros pause = MILLISECOND; !job_is_over(&brief) && try_to_kill(&brief, &killer, session);
         pause = LESSER(2 * pause, LONGEST_PAUSE))
        job_pause(&brief, pause);
    my_close(&killer);
    session->busy_from = 0;
}
