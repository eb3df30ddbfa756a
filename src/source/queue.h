/* Which of a group's loads go to its source next, and which never do. It has no clock and no lock.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_QUEUE_H
#define COVEY_SOURCE_QUEUE_H

#include "base/bytes.h"
#include "cache/load.h"
#include "source/load_times.h"

/* What the loads that nobody waits for may hold: a quarter of a group's bound on waiting reads. */
#define QUEUE_MOST_BACKGROUND (16 * MIB)

/* The queue's lists, in the order in which they are served. Below LANE_LATE are the loads whose
 * readers can be served in time, by how long those are willing to wait. */
enum lane {
    LANE_LATE = 64, /* a reader waits, but probably not for long enough */
    LANE_REFRESH,   /* its readers get the stale value */
    LANE_ABANDONED, /* its readers have gone */
    LANE_COUNT,
};

/* Only queue.c uses the fields. */
struct load_queue {
    unsigned concurrency;
    unsigned usable; /* of that */
    size_t batch;
    micros timeout;

    struct list lanes[LANE_COUNT]; /* oldest first */
    size_t reader_count;           /* of the loads up to LANE_LATE */
    size_t background_bytes;       /* of the others */
    unsigned running;
    unsigned running_background;
    unsigned refreshes_passed; /* batches that have gone ahead of a refresh since one last ran */
    micros newest_started;     /* the latest `queued_at` of a reader's load that has started */
    size_t batch_for_readers;
    micros key_time; /* the last batch's time, divided among its keys */
    struct load_times times;
};

/* Loads that go to the source together. */
struct load_batch {
    struct list loads;
    size_t count;
    micros began;
    micros wanted_until; /* the mean over its readers' loads; 0 for a background batch */
};

static inline covey_load *load_at(struct list *link) {
    return OWNER_OF(link, covey_load, link);
}

void queue_init(struct load_queue *queue, unsigned concurrency, size_t batch, micros timeout);

/* Leaves the list empty. */
void queue_add(struct load_queue *queue, struct list *loads, micros now);
/* Follows a change of the load's readers. It ignores a load that is not in this queue. */
void queue_reprioritize(struct load_queue *queue, covey_load *load, micros now);

/* Whether queue_take would give a batch. */
bool queue_is_ready(const struct load_queue *queue);
/* Fills `batch` and counts it as running until queue_done. False if nothing should start now. */
bool queue_take(struct load_queue *queue, micros now, struct load_batch *batch);
/* It does not touch the batch's loads, which may have been freed. */
void queue_done(struct load_queue *queue, const struct load_batch *batch, micros now);
/* In place of queue_done, for a batch that could not run. Its loads go to the front. */
void queue_put_back(struct load_queue *queue, struct load_batch *batch, micros now);
/* Says that only `slots` batches can run at once for now, so that readers keep their share. */
void queue_set_usable(struct load_queue *queue, unsigned slots);

/* Moves to `dropped` the loads that have queued for longer than the timeout, unless a reader waits
 * and a later load has gone first, and the oldest background loads beyond QUEUE_MOST_BACKGROUND.
 * Call it before queue_take. */
void queue_drop(struct load_queue *queue, micros now, struct list *dropped);
/* Moves every load to `loads`. */
void queue_withdraw(struct load_queue *queue, struct list *loads);

/* Nothing is queued or running. */
bool queue_is_idle(const struct load_queue *queue);

#endif
