#include "node/reaper.h"

#include "base/thread.h"
#include "node/binding.h"

#include <stdlib.h>

#define INTERVAL (100 * MILLISECOND)

struct reaper {
    pthread_t thread;
    bool joinable;

    pthread_mutex_t lock; /* over the rest */
    pthread_cond_t stop;
    struct list bindings;
    bool running;
    bool stopping;
};

static void *run(void *argument) {
    struct reaper *reaper = argument;
    pthread_mutex_lock(&reaper->lock);
    while (!reaper->stopping && !list_is_empty(&reaper->bindings)) {
        struct list idle;
        list_init(&idle);
        micros now = clock_now();
        LIST_EACH (at, &reaper->bindings) {
            if (now >= BINDING_AT(at)->needed_until && source_is_idle(BINDING_AT(at)->source)) {
                list_remove(at);
                list_append(&idle, at);
                break; /* thousands of threads that woke together would crowd out the node's own */
            }
        }
        if (list_is_empty(&idle))
            thread_wait(&reaper->stop, &reaper->lock, now + INTERVAL);
        pthread_mutex_unlock(&reaper->lock);
        bindings_destroy(&idle);
        pthread_mutex_lock(&reaper->lock);
    }
    reaper->running = false;
    pthread_mutex_unlock(&reaper->lock);
    return NULL;
}

struct reaper *reaper_new(void) {
    struct reaper *reaper = calloc(1, sizeof *reaper);
    if (!reaper)
        return NULL;
    pthread_mutex_init(&reaper->lock, NULL);
    thread_condition_init(&reaper->stop);
    list_init(&reaper->bindings);
    return reaper;
}

void reaper_add(struct reaper *reaper, struct list *bindings) {
    pthread_mutex_lock(&reaper->lock);
    list_move(&reaper->bindings, bindings);
    if (!reaper->running && !list_is_empty(&reaper->bindings)) {
        if (reaper->joinable) /* it is past its last use of the lock */
            pthread_join(reaper->thread, NULL);
        reaper->running = thread_start(&reaper->thread, "covey-reaper", run, reaper);
        reaper->joinable = reaper->running;
    }
    pthread_mutex_unlock(&reaper->lock);
}

void reaper_destroy(struct reaper *reaper, struct list *bindings) {
    if (!reaper)
        return;
    pthread_mutex_lock(&reaper->lock);
    reaper->stopping = true;
    pthread_cond_signal(&reaper->stop);
    pthread_mutex_unlock(&reaper->lock);
    if (reaper->joinable)
        pthread_join(reaper->thread, NULL);
    list_move(bindings, &reaper->bindings);
    pthread_cond_destroy(&reaper->stop);
    pthread_mutex_destroy(&reaper->lock);
    free(reaper);
}
