#include "source/backoff.h"

#include "base/bytes.h"

#define FIRST_PAUSE (50 * MILLISECOND)
#define LONGEST_PAUSE (2 * SECOND)
/* A hold that comes sooner than this after the last is not logged. */
#define QUIET_AFTER_HOLD (60 * SECOND)

void backoff_init(struct backoff *backoff, const struct source_host *host) {
    *backoff = (struct backoff){.host = host, .held_until = -NEVER};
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
    if (now < backoff->held_until) {
        status = FAIL(error, COVEY_SOURCE_ERROR, "%s", backoff->hold_cause.message);
    } else if (backoff->pause && now < backoff->next_try) {
        status = FAIL(error, COVEY_SOURCE_ERROR, "%s", backoff->fault.message);
    } else if (backoff->pause) {
        backoff->pause = backoff_next_pause(backoff->pause);
        backoff->next_try = now + backoff->pause;
    }
    pthread_mutex_unlock(&backoff->lock);
    return status;
}

void backoff_hold(struct backoff *backoff, micros until, const covey_error *cause) {
    pthread_mutex_lock(&backoff->lock);
    bool is_news = clock_now() >= backoff->held_until + QUIET_AFTER_HOLD;
    if (until > backoff->held_until) {
        backoff->held_until = until;
        backoff->hold_cause = *cause;
    }
    pthread_mutex_unlock(&backoff->lock);
    if (is_news)
        LOG_WARN(backoff->host->log, "group %s: %s", backoff->host->group, cause->message);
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
