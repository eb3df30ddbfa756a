/* Events and the time go into the core, and work comes out. A turn collects that work while locks
 * are held, and turn_finish does it once none are. So no callback runs under a lock, and what one
 * batch of requests needs from a peer or a source goes there together.
 *
 * A turn belongs to one thread and usually lives on its stack. */
#ifndef COVEY_CACHE_TURN_H
#define COVEY_CACHE_TURN_H

#include "base/clock.h"
#include "base/list.h"

struct cache;

struct turn {
    struct cache *cache;
    micros now; /* read after the turn's events arrived */
    struct list tasks;
    struct list fetches; /* not sent yet */
    struct list asks;
    struct list loads;
    bool foreign; /* a peer has asked for a key that another node owns */
};

/* Something to call with no lock held. */
struct task {
    struct list link;
    void (*run)(struct task *task, struct turn *turn);
};

void turn_begin(struct turn *turn, struct cache *cache, micros now);

static inline void turn_defer(struct turn *turn, struct task *task) {
    list_append(&turn->tasks, &task->link);
}

/* Does the work, and any that it causes. The turn may be used again. */
void turn_finish(struct turn *turn);

#endif
