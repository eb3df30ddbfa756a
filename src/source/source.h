/* A group's source: a queue of loads, of which at most `concurrency` run at once. Every call but
 * source_destroy is thread-safe. */
#ifndef COVEY_SOURCE_SOURCE_H
#define COVEY_SOURCE_SOURCE_H

#include "cache/load.h"
#include "source/host.h"
#include "source/settings.h"

/* Within this time, a source that listens reports a change, or that it has been interrupted. */
#define SOURCE_NOTICE_TIME (4 * SECOND)

struct source;

/* Finds the mistakes in `settings` that can be found now, and gives COVEY_BAD_REQUEST for them. A
 * server that is down is only logged as a warning. */
covey_status source_check(const struct source_settings *settings, const struct log *log,
                          covey_error *error);
/* The same, but it tries every server, and gives COVEY_UNAVAILABLE unless the source works now. */
covey_status source_check_strictly(const struct source_settings *settings, const struct log *log,
                                   covey_error *error);

/* It does not wait for any server. `settings` must outlive the source; `host` is copied. */
covey_status source_new(const struct source_settings *settings, const struct source_host *host,
                        struct source **source, covey_error *error);

/* Whether the source reports changes now, waiting until `deadline` for its first attempt. Call it
 * before the first load. Once it has said false, the source reports that any key may have changed
 * when it does begin to listen. */
bool source_await_listening(struct source *source, micros deadline);

/* Queues the loads. It never blocks, and never calls `finished` itself: it leaves in the list the
 * loads that it has failed, which may be earlier ones too. Loads that come together may go to the
 * source as one batch. */
void source_submit(struct source *source, struct list *loads);

/* Follows a change of the load's readers, if it is queued here. Like source_submit it may
 * fail loads, which it moves to `failed`. */
void source_reprioritize(struct source *source, covey_load *load, struct list *failed);

/* Moves the loads that have not started to `loads`, unanswered. */
void source_withdraw(struct source *source, struct list *loads);

/* No load is queued or running. */
bool source_is_idle(struct source *source);

/* Interrupts the running loads where the kind allows it, and fails them, the queued ones and any
 * later ones with COVEY_UNAVAILABLE. It does not wait, so that many sources can stop together. */
void source_stop(struct source *source);

/* Stops the source, waits for its loads and threads, and frees it. Takes NULL. */
void source_destroy(struct source *source);

#endif
