/* A group's source: a queue of loads and the threads, at most `concurrency`, that run them.
 * Threads start when there is work for them. Every call but source_destroy is thread-safe. */
#ifndef COVEY_SOURCE_SOURCE_H
#define COVEY_SOURCE_SOURCE_H

#include "cache/load.h"
#include "source/host.h"
#include "source/settings.h"

struct source;

/* Finds the mistakes in `settings` that can be found now, and gives COVEY_BAD_REQUEST for them. A
 * server that is down is only logged as a warning. */
covey_status source_check(const struct source_settings *settings, const struct log *log,
                          covey_error *error);

/* Connects only to listen for changes, and waits up to 2 s for that.
 * `settings` must outlive the source; `host` is copied. */
covey_status source_new(const struct source_settings *settings, const struct source_host *host,
                        struct source **source, covey_error *error);

/* Queues the loads, leaving the list empty. It never blocks, and never calls `finished` itself:
 * the loads that it cannot take (it is stopping, or has no thread and cannot start one) are failed
 * and left in the list. Loads that come together may go to the source as one batch. */
void source_submit(struct source *source, struct list *loads);

/* Interrupts the running loads where the kind allows it, fails them and the queued ones with
 * COVEY_UNAVAILABLE, waits for the threads and frees the source. Takes NULL. */
void source_destroy(struct source *source);

#endif
