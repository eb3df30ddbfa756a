/* Events and the time go into the core, and work comes out. A turn collects that work while locks
 * are held, and work_finish does it once none are. So no callback runs under a lock, and what one
 * batch of requests needs from a peer or a source goes there together.
 *
 * A turn belongs to one thread and usually lives on its stack. */
#ifndef COVEY_CACHE_WORK_H
#define COVEY_CACHE_WORK_H

#include "base/clock.h"
#include "base/list.h"

struct cache;

struct deferred_work {
    struct cache *cache;
    micros now; /* read after the turn's events arrived */
    struct list tasks;
    struct list fetches; /* not sent yet */
    struct list peer_reads;
    struct list loads;
    bool foreign; /* a peer has asked for a key that another node owns */
};

/* Something to call with no lock held. */
struct task {
    struct list link;
    void (*run)(struct task *task, struct deferred_work *work);
};

void work_begin(struct deferred_work *work, struct cache *cache, micros now);

static inline void work_defer(struct deferred_work *work, struct task *task) {
    list_append(&work->tasks, &task->link);
}

/* Does the work, and any that it causes. The turn may be used again. */
void work_finish(struct deferred_work *work);

#endif
