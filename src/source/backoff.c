#include "source/backoff.h"

#include "base/bytes.h"

#define FIRST_PAUSE (50 * MILLISECOND)
#define LONGEST_PAUSE (2 * SECOND)

void backoff_init(struct backoff *backoff, const struct source_host *host) {
    *backoff = (struct backoff){.host = host};
    pthread_mutex_init(&backoff->lock, NULL);
}

void backoff_free(struct backoff *backoff) {
    pthread_mutex_destroy(&backoff->lock);
}

micros backoff_next_pause(micros pause) {
    return pause ? LESSER(2 * pause, LONGEST_PAUSE) : FIRST_PAUSE;
}

covey_status backoff_admit(struct backoff *backoff, covey_error *error) {
    micros now = clock_now();
    covey_status status = COVEY_OK;
    pthread_mutex_lock(&backoff->lock);
    if (backoff->pause && now < backoff->next_try) {
        status = FAIL(error, COVEY_SOURCE_ERROR, "%s", backoff->fault.message);
    } else if (backoff->pause) {
        backoff->pause = backoff_next_pause(backoff->pause);
        backoff->next_try = now + backoff->pause;
    }
    pthread_mutex_unlock(&backoff->lock);
    return status;
}

void backoff_report(struct backoff *backoff, const covey_error *fault) {
    pthread_mutex_lock(&backoff->lock);
    bool changed = (backoff->pause != 0) != (fault != NULL);
    if (fault)
        backoff->fault = *fault;
    if (changed) {
        backoff->pause = fault ? FIRST_PAUSE : 0;
        backoff->next_try = clock_now() + backoff->pause;
    }
    pthread_mutex_unlock(&backoff->lock);

    const struct source_host *host = backoff->host;
    if (changed && fault)
        LOG_WARN(host->log, "group %s: the source is down: %s", host->group, fault->message);
    else if (changed)
        LOG_NOTE(host->log, "group %s: the source is back", host->group);
}
