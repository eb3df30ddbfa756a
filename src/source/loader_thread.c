#include "source/loader_thread.h"

#include "base/thread.h"
#include "source/loader_calls.h"
#include "transport/context.h"

#include <stdlib.h>

struct loader_thread {
    void *zmq;
    struct loader_calls *calls; /* NULL until it is started */
    int wakeup;
    pthread_t thread;

    pthread_mutex_t lock; /* over the rest */
    pthread_cond_t task_ended;
    struct list tasks;
    const struct loader_task *running;
    bool asleep;
    bool woken;
    bool stopping;
};

/* With the lock held. Tasks that are posted meanwhile wait, so that replies get their turn. */
static void run_tasks(struct loader_thread *thread) {
    struct list tasks;
    list_init(&tasks);
    list_move(&tasks, &thread->tasks);
    for (struct list *at; (at = list_take(&tasks));) {
        struct loader_task *task = OWNER_OF(at, struct loader_task, link);
        thread->running = task;
        pthread_mutex_unlock(&thread->lock);
        task->run(task, thread->calls);
        pthread_mutex_lock(&thread->lock);
        thread->running = NULL;
        pthread_cond_broadcast(&thread->task_ended);
    }
}

static void *run(void *argument) {
    struct loader_thread *thread = argument;
    pthread_mutex_lock(&thread->lock);
    while (!thread->stopping) {
        bool may_sleep = thread->asleep = list_is_empty(&thread->tasks);
        pthread_mutex_unlock(&thread->lock);
        loader_calls_wait(thread->calls, may_sleep);
        pthread_mutex_lock(&thread->lock);
        if (thread->woken)
            wakeup_clear(thread->wakeup);
        thread->asleep = thread->woken = false;
        run_tasks(thread);
    }
    pthread_mutex_unlock(&thread->lock);
    return NULL;
}

/* With the lock held. */
static void wake(struct loader_thread *thread) {
    if (thread->asleep && !thread->woken && !pthread_equal(pthread_self(), thread->thread)) {
        thread->woken = true;
        wakeup_signal(thread->wakeup);
    }
}

void loader_thread_post(struct loader_thread *thread, struct loader_task *task) {
    pthread_mutex_lock(&thread->lock);
    if (list_is_empty(&task->link))
        list_append(&thread->tasks, &task->link);
    wake(thread);
    pthread_mutex_unlock(&thread->lock);
}

void loader_thread_await(struct loader_thread *thread, const struct loader_task *task) {
    pthread_mutex_lock(&thread->lock);
    while (!list_is_empty(&task->link) || thread->running == task)
        pthread_cond_wait(&thread->task_ended, &thread->lock);
    pthread_mutex_unlock(&thread->lock);
}

struct loader_thread *loader_thread_new(void *zmq) {
    struct loader_thread *thread = malloc(sizeof *thread);
    if (!thread)
        return NULL;
    *thread = (struct loader_thread){.zmq = zmq, .wakeup = -1};
    pthread_mutex_init(&thread->lock, NULL);
    pthread_cond_init(&thread->task_ended, NULL);
    list_init(&thread->tasks);
    return thread;
}

static void close_calls(struct loader_thread *thread) {
    loader_calls_destroy(thread->calls);
    wakeup_close(thread->wakeup);
    thread->calls = NULL;
    thread->wakeup = -1;
}

covey_status loader_thread_start(struct loader_thread *thread, covey_error *error) {
    if (thread->calls)
        return COVEY_OK;
    covey_status status = context_start(thread->zmq, error);
    if (status != COVEY_OK)
        return status;
    thread->wakeup = wakeup_open();
    thread->calls = loader_calls_new(thread->zmq, thread->wakeup);
    if (thread->calls && thread_start(&thread->thread, "covey-loaders", run, thread))
        return COVEY_OK;
    close_calls(thread);
    return FAIL(error, COVEY_OVERLOADED, "out of memory, threads or descriptors");
}

void loader_thread_destroy(struct loader_thread *thread) {
    if (!thread)
        return;
    pthread_mutex_lock(&thread->lock);
    thread->stopping = true;
    wake(thread);
    pthread_mutex_unlock(&thread->lock);
    if (thread->calls)
        pthread_join(thread->thread, NULL);
    close_calls(thread);
    pthread_cond_destroy(&thread->task_ended);
    pthread_mutex_destroy(&thread->lock);
    free(thread);
}
