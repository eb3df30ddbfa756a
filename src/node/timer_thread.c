#include "node/timer_thread.h"

#include "base/thread.h"
#include "server/front.h"

#include <stdlib.h>

#define UPKEEP_INTERVAL SECOND

struct timer_thread {
    covey_node *node;
    pthread_t thread;
    bool running;
    atomic_bool stopping;
    int wakeup;
};

static void *run(void *argument) {
    struct timer_thread *timer = argument;
    covey_node *node = timer->node;
    micros upkeep_at = 0;
    while (!timer->stopping) {
        struct deferred_work work;
        work_begin(&work, node->cache, clock_now());
        if (work.now >= cache_alarm(node->cache)) {
            cache_tick(&work);
            cluster_tick(node->cluster, &work);
            work_finish(&work);
        }
        if (work.now >= upkeep_at) {
            upkeep_at = work.now + UPKEEP_INTERVAL;
            if (node->front && service_has_open_requests(node->service))
                front_check_clients(node->front);
        }
        if (wakeup_wait(timer->wakeup, cache_alarm(node->cache)))
            wakeup_clear(timer->wakeup);
    }
    return NULL;
}

struct timer_thread *timer_thread_new(covey_node *node) {
    struct timer_thread *timer = malloc(sizeof *timer);
    if (!timer)
        return NULL;
    *timer = (struct timer_thread){.node = node, .wakeup = wakeup_open()};
    if (timer->wakeup >= 0)
        return timer;
    free(timer);
    return NULL;
}

bool timer_thread_start(struct timer_thread *timer) {
    timer->running = thread_start(&timer->thread, "covey-timer", run, timer);
    return timer->running;
}

void timer_thread_wake(struct timer_thread *timer) {
    wakeup_signal(timer->wakeup);
}

bool timer_thread_stop(struct timer_thread *timer) {
    if (!timer || !timer->running)
        return false;
    timer->stopping = true;
    timer_thread_wake(timer);
    pthread_join(timer->thread, NULL);
    timer->running = false;
    return true;
}

void timer_thread_destroy(struct timer_thread *timer) {
    if (timer)
        wakeup_close(timer->wakeup);
    free(timer);
}
