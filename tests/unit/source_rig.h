/* Plays the node's part towards a source: submits loads and collects them. */
#ifndef COVEY_TESTS_SOURCE_RIG_H
#define COVEY_TESTS_SOURCE_RIG_H

#include "source/loader_thread.h"
#include "source/source.h"
#include "store/entry.h"
#include "unit/check.h"
#include "unit/mock.h"

enum { RIG_MOST_LOADS = 2048, RIG_MAX_VALUE = 1000 };

struct source_rig {
    struct source_settings settings;
    struct log log;
    void *zmq;
    struct loader_thread *loader_thread;
    atomic_uint thread_count;
    struct source *source;
    struct list staged;
    unsigned count;
    atomic_uint finished;
    atomic_uint warnings;
    atomic_uint info_lines;
    covey_load loads[RIG_MOST_LOADS];
    atomic_uint returns[RIG_MOST_LOADS];
};

/* The group is "users". The timeout is FOREVER and the concurrency 1, unless `settings` say. */
struct source_rig *rig_start(struct source_settings settings);
struct source_rig *rig_start_with_idle_time(struct source_settings settings, micros idle_time);
/* Destroys the source, and checks that every load has come back exactly once. */
void rig_stop_source(struct source_rig *rig);
void rig_free(struct source_rig *rig);

/* Makes a load that a reader waits for, which borrows `key`, for the next rig_submit. */
covey_load *rig_stage(struct source_rig *rig, covey_bytes key);
void rig_submit(struct source_rig *rig);
covey_load *rig_begin(struct source_rig *rig, covey_bytes key); /* both of those */
covey_load *rig_await(struct source_rig *rig, covey_load *load);
covey_load *rig_load(struct source_rig *rig, covey_bytes key); /* begins and awaits */

#define assert_loaded(load, value) check_loaded(load, value, __FILE__, __LINE__)
#define assert_failed(load, status, part) check_failed(load, status, part, __FILE__, __LINE__)

void check_loaded(const covey_load *load, covey_bytes value, const char *file, int line);
void check_failed(const covey_load *load, covey_status status, const char *part, const char *file,
                  int line);

#endif
