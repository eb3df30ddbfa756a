/* Loads that a reader waits for go first, in the order in which they came.
 *
 * Under overload that order is the worst one: each load starts just as its reader gives up, and the
 * source works for nobody. So once a reader would miss its deadline by waiting in line, the newest
 * load goes first, until no reader is left in line. The oldest readers time out, as some must.
 *
 * Background loads start only while no reader is in line, and leave some slots free for the next
 * one. Refreshes also get a small share of a busy source, or stale values would only grow older. */
#include "source/queue.h"

enum {
    REFRESH_SHARE = 16,  /* one batch in so many */
    LOAD_OVERHEAD = 300, /* about what a flight takes beside its key */
};

void queue_init(struct load_queue *queue, unsigned concurrency, size_t batch, micros timeout) {
    *queue = (struct load_queue){
        .concurrency = concurrency, .batch = batch, .timeout = timeout, .batch_for_readers = batch};
    for (int i = 0; i < PRIORITY_COUNT; i++)
        list_init(&queue->loads[i]);
}

static bool has(const struct load_queue *queue, enum priority priority) {
    return !list_is_empty(&queue->loads[priority]);
}

static covey_load *oldest(const struct load_queue *queue, enum priority priority) {
    return load_at(queue->loads[priority].next);
}

static covey_load *newest(const struct load_queue *queue, enum priority priority) {
    return load_at(queue->loads[priority].previous);
}

static bool has_readers(const struct load_queue *queue) {
    return has(queue, PRIORITY_WAITED) || has(queue, PRIORITY_LATE);
}

static bool has_background(const struct load_queue *queue) {
    return has(queue, PRIORITY_REFRESH) || has(queue, PRIORITY_ABANDONED);
}

static bool is_background(enum priority priority) {
    return priority >= PRIORITY_REFRESH;
}

static void link_load(struct load_queue *queue, covey_load *load, enum priority priority) {
    load->priority = (uint8_t)priority;
    list_append(&queue->loads[priority], &load->link);
    queue->waited_count += priority == PRIORITY_WAITED;
    queue->background_bytes += is_background(priority) ? LOAD_OVERHEAD + load->key.size : 0;
}

static void unlink_load(struct load_queue *queue, covey_load *load) {
    list_remove(&load->link);
    queue->waited_count -= load->priority == PRIORITY_WAITED;
    queue->background_bytes -= is_background(load->priority) ? LOAD_OVERHEAD + load->key.size : 0;
}

static void move_out(struct load_queue *queue, covey_load *load, struct list *to) {
    unlink_load(queue, load);
    load->queue = NULL;
    list_append(to, &load->link);
}

/* Whether the load would very likely end in time if it started at `start`. */
static bool is_in_time(const struct load_queue *queue, const covey_load *load, micros start) {
    return start + queue->mean_time + 2 * queue->deviation < load->wanted_until;
}

/* Whether the load could be served now, and would be too late behind `ahead` others. */
static bool cannot_wait(const struct load_queue *queue, const covey_load *load, size_t ahead,
                        micros now) {
    micros wait =
        (micros)(ahead / queue->batch_for_readers) * queue->mean_time / queue->concurrency;
    return is_in_time(queue, load, now) && now + wait + queue->mean_time > load->wanted_until;
}

static enum priority priority_of(const struct load_queue *queue, const covey_load *load,
                                 micros now) {
    if (load->wanted_until <= now)
        return load->is_refresh ? PRIORITY_REFRESH : PRIORITY_ABANDONED;
    return is_in_time(queue, load, now) ? PRIORITY_WAITED : PRIORITY_LATE;
}

static void join_line(struct load_queue *queue, covey_load *load, enum priority priority,
                      micros now) {
    if (!has(queue, PRIORITY_WAITED))
        queue->is_overloaded = false;
    queue->is_overloaded |= cannot_wait(queue, load, queue->waited_count, now);
    load->queued_at = now;
    link_load(queue, load, priority);
}

void queue_add(struct load_queue *queue, struct list *loads, micros now) {
    for (struct list *at; (at = list_take(loads));) {
        load_at(at)->queue = queue; /* before wanted_until is read; see load.h */
        join_line(queue, load_at(at), priority_of(queue, load_at(at), now), now);
    }
}

void queue_reprioritize(struct load_queue *queue, covey_load *load, micros now) {
    if (load->queue != queue)
        return;
    enum priority priority = priority_of(queue, load, now);
    /* Where the newest goes first, a new reader makes the load new. Elsewhere it keeps its place.
     */
    bool newest_first =
        priority == PRIORITY_LATE || (priority == PRIORITY_WAITED && queue->is_overloaded);
    if (priority == load->priority && !newest_first)
        return;
    unlink_load(queue, load);
    if (is_background(priority))
        link_load(queue, load, priority);
    else
        join_line(queue, load, priority, now);
}

static unsigned background_slots(const struct load_queue *queue) {
    return GREATER(queue->concurrency - GREATER(queue->concurrency / 4, 1), 1);
}

bool queue_is_ready(const struct load_queue *queue) {
    return has_readers(queue) ? queue->running < queue->concurrency
                              : has_background(queue) && queue->running < background_slots(queue);
}

/* The next load that has a reader and can still be in time, or NULL. */
static covey_load *next_in_time(struct load_queue *queue, micros now) {
    while (has(queue, PRIORITY_WAITED)) {
        covey_load *last = newest(queue, PRIORITY_WAITED);
        queue->is_overloaded |= cannot_wait(queue, last, queue->waited_count - 1, now);
        covey_load *load = queue->is_overloaded ? last : oldest(queue, PRIORITY_WAITED);
        if (is_in_time(queue, load, now))
            return load;
        /* After a short wait, the fault is the reader's deadline and not the line's length. */
        queue->is_overloaded |= now - load->queued_at > queue->mean_time;
        unlink_load(queue, load);
        link_load(queue, load, PRIORITY_LATE);
    }
    return NULL;
}

static covey_load *next_of(struct load_queue *queue, enum priority priority, micros now) {
    if (priority == PRIORITY_WAITED)
        return next_in_time(queue, now);
    if (!has(queue, priority))
        return NULL;
    return priority == PRIORITY_LATE ? newest(queue, priority) : oldest(queue, priority);
}

static enum priority choose(struct load_queue *queue, micros now) {
    if (has(queue, PRIORITY_REFRESH) && queue->running_background == 0 &&
        ++queue->refreshes_passed >= REFRESH_SHARE)
        return PRIORITY_REFRESH;
    enum priority priority = PRIORITY_WAITED;
    while (!next_of(queue, priority, now))
        priority++;
    return priority;
}

/* A batch has loads of one priority, so that no reader waits for background work. */
bool queue_take(struct load_queue *queue, micros now, struct load_batch *batch) {
    if (!queue_is_ready(queue))
        return false;
    size_t most = has_readers(queue) ? queue->batch_for_readers : queue->batch;
    enum priority priority = choose(queue, now);
    *batch = (struct load_batch){.began = now};
    list_init(&batch->loads);
    micros time_left = 0;
    for (covey_load *load; batch->count < most && (load = next_of(queue, priority, now));) {
        micros until = load->wanted_until;
        time_left += LESSER(GREATER(until - now, 0), 3600 * SECOND);
        load->started = true;
        move_out(queue, load, &batch->loads);
        batch->count++;
    }
    if (batch->count == 0) /* its last reader has just gone */
        return queue_take(queue, now, batch);
    queue->running++;
    if (priority == PRIORITY_REFRESH)
        queue->refreshes_passed = 0;
    if (is_background(priority))
        queue->running_background++;
    else
        batch->wanted_until = now + time_left / (micros)batch->count;
    return true;
}

/* Smoothed as TCP smooths its round-trip time (RFC 6298). */
static void add_sample(struct load_queue *queue, micros time) {
    micros error = queue->mean_time ? time - queue->mean_time : 0;
    queue->deviation += ((error < 0 ? -error : error) - queue->deviation) / 4;
    queue->mean_time = queue->mean_time ? queue->mean_time + error / 8 : time;
}

/* Where each key adds to a batch's time, a backlog makes batches so large that all their readers
 * time out. So they shrink until they are in time. If even one key is too slow, the size is not the
 * cause. */
static void resize_batches(struct load_queue *queue, const struct load_batch *batch, micros now) {
    size_t *size = &queue->batch_for_readers;
    if (now > batch->wanted_until && has_readers(queue))
        *size =
            *size > 1 || batch->count > 1 ? LESSER(*size, (batch->count + 1) / 2) : queue->batch;
    else if (batch->count == *size && now - batch->began < batch->wanted_until - now)
        *size = LESSER(*size + *size / 4 + 1, queue->batch);
}

void queue_done(struct load_queue *queue, const struct load_batch *batch, micros now) {
    queue->running--;
    if (batch->wanted_until)
        resize_batches(queue, batch, now);
    else
        queue->running_background--;
    if (batch->wanted_until || batch->count <= queue->batch_for_readers)
        add_sample(queue, now - batch->began);
}

static bool must_drop(const struct load_queue *queue, const covey_load *load, micros now) {
    return now - load->queued_at > queue->timeout ||
           (is_background(load->priority) && queue->background_bytes > QUEUE_MOST_BACKGROUND);
}

void queue_drop(struct load_queue *queue, micros now, struct list *dropped) {
    for (int priority = PRIORITY_COUNT - 1; priority >= 0; priority--) {
        while (has(queue, priority) && must_drop(queue, oldest(queue, priority), now)) {
            covey_load *load = oldest(queue, priority);
            if (is_background(priority) && load->wanted_until > now)
                queue_reprioritize(queue, load, now); /* a reader has just joined */
            else
                move_out(queue, load, dropped);
        }
    }
}

void queue_withdraw(struct load_queue *queue, struct list *loads) {
    for (int priority = 0; priority < PRIORITY_COUNT; priority++) {
        while (has(queue, priority))
            move_out(queue, oldest(queue, priority), loads);
    }
}

bool queue_is_idle(const struct load_queue *queue) {
    return queue->running == 0 && !has_readers(queue) && !has_background(queue);
}
