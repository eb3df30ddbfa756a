/* Of the loads that a reader waits for, the one with the earliest deadline goes first. That serves
 * everyone whenever any order does. To spare sorting, loads whose readers are about equally patient
 * share a lane, first come, first served, and only the lanes' heads are compared.
 *
 * Under overload each load would start just as its reader gives up, and the source would work for
 * nobody. So a load that has too little time left when its turn comes stands aside as late.
 *
 * Background loads start while no reader is in line, and never hold all the slots of a source that
 * has more than two. They also fill the empty places in readers' batches. Refreshes get a small
 * share of a busy source too, or stale values would only grow older. */
#include "source/queue.h"

enum {
    REFRESH_SHARE = 16,  /* one batch in so many */
    MARGIN_SHARE = 32,   /* one part in so many of the time in line */
    LOAD_OVERHEAD = 300, /* about what a flight takes beside its key */
};

void queue_init(struct load_queue *queue, unsigned concurrency, size_t batch, micros timeout) {
    *queue = (struct load_queue){.concurrency = concurrency,
                                 .usable = concurrency,
                                 .batch = batch,
                                 .timeout = timeout,
                                 .batch_for_readers = batch};
    for (int lane = 0; lane < LANE_COUNT; lane++)
        list_init(&queue->lanes[lane]);
}

static bool has(const struct load_queue *queue, int lane) {
    return !list_is_empty(&queue->lanes[lane]);
}

static covey_load *oldest(const struct load_queue *queue, int lane) {
    return has(queue, lane) ? load_at(queue->lanes[lane].next) : NULL;
}

static covey_load *newest(const struct load_queue *queue, int lane) {
    return has(queue, lane) ? load_at(queue->lanes[lane].previous) : NULL;
}

static bool is_background(int lane) {
    return lane > LANE_LATE;
}

/* The longest wait in a lane: four steps to each doubling, from 8 ms to about eight minutes. */
static micros patience_of(int lane) {
    return (2 * MILLISECOND * (4 + lane % 4)) << (lane / 4);
}

static int lane_for(micros patience) {
    int lane = 0;
    while (lane < LANE_LATE - 1 && patience_of(lane) < patience)
        lane++;
    return lane;
}

/* A more patient reader who joins does not put the load back: the first one still waits. */
static micros due_of(const covey_load *load) {
    micros until = load->wanted_until;
    return LESSER(until, load->queued_at + patience_of(load->priority));
}

static void link_load(struct load_queue *queue, covey_load *load, int lane, bool in_front) {
    load->priority = (uint8_t)lane;
    list_append(in_front ? queue->lanes[lane].next : &queue->lanes[lane], &load->link);
    if (is_background(lane))
        queue->background_bytes += LOAD_OVERHEAD + load->key.size;
    else
        queue->reader_count++;
}

static void unlink_load(struct load_queue *queue, covey_load *load) {
    list_remove(&load->link);
    if (is_background(load->priority))
        queue->background_bytes -= LOAD_OVERHEAD + load->key.size;
    else
        queue->reader_count--;
}

static void move_out(struct load_queue *queue, covey_load *load, struct list *to) {
    unlink_load(queue, load);
    load->queue = NULL;
    list_append(to, &load->link);
}

static int lane_to_join(const covey_load *load, micros now) {
    micros left = load->wanted_until - now;
    return left > 0 ? lane_for(left) : load->is_refresh ? LANE_REFRESH : LANE_ABANDONED;
}

void queue_add(struct load_queue *queue, struct list *loads, micros now) {
    for (struct list *at; (at = list_take(loads));) {
        covey_load *load = load_at(at);
        load->queue = queue; /* before wanted_until is read; see load.h */
        load->queued_at = now;
        link_load(queue, load, lane_to_join(load, now), false);
        if (load->hurry_by)
            queue_reprioritize(queue, load, now);
    }
}

void queue_reprioritize(struct load_queue *queue, covey_load *load, micros now) {
    if (load->queue != queue)
        return;
    int lane = lane_to_join(load, now);
    if (lane < LANE_LATE && load->priority < LANE_LATE) { /* it moves only to an earlier turn */
        micros hurry_by = load->hurry_by;
        lane = hurry_by > now ? lane_for(hurry_by - now) : load->priority;
        if (lane >= load->priority || now + patience_of(lane) >= due_of(load))
            return;
    }
    if (lane == load->priority)
        return;
    unlink_load(queue, load);
    if (!is_background(lane))
        load->queued_at = now;
    link_load(queue, load, lane, false);
}

/* At least two, so that one load that hangs does not stop the others. */
static bool background_is_below(const struct load_queue *queue, unsigned slots) {
    return queue->running_background < GREATER(slots, 2);
}

bool queue_is_ready(const struct load_queue *queue) {
    return queue->running < queue->concurrency &&
           (queue->reader_count > 0 ||
            (queue->background_bytes > 0 && background_is_below(queue, queue->usable * 3 / 4)));
}

/* A load needs time for a typical batch. One that has lost much of its time in line needs enough
 * for a slow batch, because the line is too long and those behind it have a better chance. It also
 * needs a margin, or under overload every answer would leave at the last moment. */
static bool is_in_time(const struct load_queue *queue, const covey_load *load, micros now) {
    micros left = load->wanted_until - now;
    micros waited = now - load->asked;
    return left >
           GREATER(queue->times.typical, LESSER(queue->times.slow + waited / MARGIN_SHARE, waited));
}

/* Gives late loads their places back, if the source has become faster. */
static void recall_late(struct load_queue *queue, micros now) {
    for (covey_load *load; (load = newest(queue, LANE_LATE)) && is_in_time(queue, load, now);) {
        unlink_load(queue, load);
        link_load(queue, load, lane_for(load->wanted_until - load->queued_at), true);
    }
}

/* The load with the earliest deadline that can still be met, or NULL. */
static covey_load *next_in_time(struct load_queue *queue, micros now) {
    covey_load *next = NULL;
    for (int lane = 0; lane < LANE_LATE; lane++) {
        covey_load *load;
        while ((load = oldest(queue, lane)) && !is_in_time(queue, load, now)) {
            unlink_load(queue, load);
            link_load(queue, load, LANE_LATE, false);
        }
        if (load && (!next || due_of(load) < due_of(next)))
            next = load;
    }
    return next;
}

static void start(struct load_queue *queue, covey_load *load, struct load_batch *batch) {
    load->started = true;
    move_out(queue, load, &batch->loads);
    batch->count++;
}

/* Adds loads from `lane` and those after it, until the batch has `size`. */
static void fill(struct load_queue *queue, struct load_batch *batch, int lane, size_t size) {
    for (; lane < LANE_COUNT; lane++) {
        while (batch->count < size && has(queue, lane))
            start(queue, lane == LANE_LATE ? newest(queue, lane) : oldest(queue, lane), batch);
    }
}

static void take_for_readers(struct load_queue *queue, struct load_batch *batch, micros now) {
    recall_late(queue, now);
    covey_load *load = next_in_time(queue, now);
    bool is_late = !load;
    load = is_late ? newest(queue, LANE_LATE) : load;
    micros least_left = GREATER(load->wanted_until - now, 0);
    micros all_left = 0;
    do {
        micros until = load->wanted_until;
        all_left += LESSER(GREATER(until - now, 0), 3600 * SECOND);
        queue->newest_started = GREATER(queue->newest_started, load->queued_at);
        start(queue, load, batch);
    } while (batch->count < queue->batch_for_readers &&
             (load = is_late ? newest(queue, LANE_LATE) : next_in_time(queue, now)));
    batch->wanted_until = now + all_left / (micros)batch->count;

    /* Each further key may add to the batch's time. Risk only a quarter of what its readers have.
     */
    size_t affordable = queue->key_time ? (size_t)(least_left / 4 / queue->key_time) : 0;
    fill(queue, batch, LANE_LATE,
         LESSER(GREATER(affordable, batch->count + 1), queue->batch_for_readers));
}

static bool is_turn_of_refreshes(const struct load_queue *queue) {
    return has(queue, LANE_REFRESH) && queue->refreshes_passed >= REFRESH_SHARE - 1 &&
           background_is_below(queue, queue->usable / 4);
}

bool queue_take(struct load_queue *queue, micros now, struct load_batch *batch) {
    if (!queue_is_ready(queue))
        return false;
    *batch = (struct load_batch){.began = now};
    list_init(&batch->loads);
    if (queue->reader_count > 0 && !is_turn_of_refreshes(queue)) {
        take_for_readers(queue, batch, now);
        queue->refreshes_passed += has(queue, LANE_REFRESH);
    } else {
        fill(queue, batch, LANE_REFRESH,
             queue->reader_count > 0 ? queue->batch_for_readers : queue->batch);
        queue->refreshes_passed = 0;
        queue->running_background++;
    }
    queue->running++;
    return true;
}

/* Where each key adds to a batch's time, a backlog makes batches so large that all their readers
 * time out. So they shrink until they are in time. If even one key is too slow, the size is not the
 * cause. */
static void resize_batches(struct load_queue *queue, const struct load_batch *batch, micros now) {
    size_t *size = &queue->batch_for_readers;
    if (now > batch->wanted_until && queue->reader_count > 0)
        *size =
            *size > 1 || batch->count > 1 ? LESSER(*size, (batch->count + 1) / 2) : queue->batch;
    else if (batch->count == *size && now - batch->began < batch->wanted_until - now)
        *size = LESSER(*size + *size / 4 + 1, queue->batch);
}

void queue_done(struct load_queue *queue, const struct load_batch *batch, micros now) {
    micros time = GREATER(now - batch->began, 0);
    queue->running--;
    if (batch->wanted_until)
        resize_batches(queue, batch, now);
    else
        queue->running_background--;
    if (batch->wanted_until || batch->count <= queue->batch_for_readers)
        load_times_add(&queue->times, time);
    queue->key_time = time / (micros)batch->count + 1;
}

/* The loads stay `started`: a reload may be past withdrawing the queue, and about to look. */
void queue_put_back(struct load_queue *queue, struct load_batch *batch, micros now) {
    queue->running--;
    queue->running_background -= !batch->wanted_until;
    while (!list_is_empty(&batch->loads)) {
        covey_load *load = load_at(batch->loads.previous);
        list_remove(&load->link);
        load->queue = queue;
        int lane = lane_to_join(load, now);
        link_load(queue, load, lane < LANE_LATE ? lane_to_join(load, load->queued_at) : lane, true);
    }
}

void queue_set_usable(struct load_queue *queue, unsigned slots) {
    queue->usable = slots;
}

/* A patient reader's load that has let others go first is not failed for it. */
static bool must_drop(const struct load_queue *queue, const covey_load *load, micros now) {
    bool is_old = now - load->queued_at > queue->timeout;
    return is_background(load->priority) ? is_old || queue->background_bytes > QUEUE_MOST_BACKGROUND
                                         : is_old && load->queued_at >= queue->newest_started;
}

void queue_drop(struct load_queue *queue, micros now, struct list *dropped) {
    for (int lane = LANE_COUNT - 1; lane >= 0; lane--) {
        for (covey_load *load; (load = oldest(queue, lane)) && must_drop(queue, load, now);) {
            if (is_background(lane) && load->wanted_until > now)
                queue_reprioritize(queue, load, now); /* a reader has just joined */
            else
                move_out(queue, load, dropped);
        }
    }
}

void queue_withdraw(struct load_queue *queue, struct list *loads) {
    for (int lane = 0; lane < LANE_COUNT; lane++) {
        while (has(queue, lane))
            move_out(queue, oldest(queue, lane), loads);
    }
}

bool queue_is_idle(const struct load_queue *queue) {
    return queue->running == 0 && queue->reader_count == 0 && queue->background_bytes == 0;
}
