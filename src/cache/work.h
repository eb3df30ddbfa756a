/* Events and the time go into the core, and work comes out. A deferred_work collects that work
 * while locks are held, and work_finish (in cache.h) does it once none are. So no callback runs
 * under a lock, and what one batch of requests needs from a peer or a source goes there together.
 *
 * A deferred_work belongs to one thread and usually lives on its stack. */
#ifndef COVEY_CACHE_WORK_H
#define COVEY_CACHE_WORK_H

#include "base/clock.h"
#include "base/list.h"

struct cache;
struct group;

struct deferred_work {
    struct cache *cache;
    micros now; /* read after the events arrived */
    struct list tasks;
    struct list fetches; /* not routed yet */
    struct list peer_reads;
    struct list loads;
    bool foreign; /* a peer has asked for a key that another node owns */
    /* A group that a write has added bytes to, and that has yet to evict for them; or NULL. */
    struct group *grown;
    size_t added;
};

/* Something to call with no lock held. */
struct task {
    struct list link;
    void (*run)(struct task *task, struct deferred_work *work);
};

static inline void work_begin(struct deferred_work *work, struct cache *cache, micros now) {
    *work = (struct deferred_work){.cache = cache, .now = now};
    list_init(&work->tasks);
    list_init(&work->fetches);
    list_init(&work->peer_reads);
    list_init(&work->loads);
}

static inline bool work_is_empty(const struct deferred_work *work) {
    return list_is_empty(&work->tasks) && list_is_empty(&work->fetches) &&
           list_is_empty(&work->peer_reads) && list_is_empty(&work->loads) && !work->foreign &&
           !work->grown;
}

/* `to` is begun anew, with all that `from` had. */
static inline void work_move(struct deferred_work *to, struct deferred_work *from) {
    work_begin(to, from->cache, from->now);
    list_move(&to->tasks, &from->tasks);
    list_move(&to->fetches, &from->fetches);
    list_move(&to->peer_reads, &from->peer_reads);
    list_move(&to->loads, &from->loads);
    to->foreign = from->foreign;
    to->grown = from->grown;
    to->added = from->added;
    work_begin(from, from->cache, from->now);
}

static inline void work_defer(struct deferred_work *work, struct task *task) {
    list_append(&work->tasks, &task->link);
}

#endif
