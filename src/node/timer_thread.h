/* The thread that keeps the time for the cache and the cluster, and does the node's upkeep. Private
 * to src/node. */
#ifndef COVEY_NODE_TIMER_THREAD_H
#define COVEY_NODE_TIMER_THREAD_H

#include "node/state.h"

/* NULL when out of descriptors or memory. */
struct timer_thread *timer_thread_new(covey_node *node);
bool timer_thread_start(struct timer_thread *timer);
/* The cache's alarm has been brought forward. Any thread, and before the start too. */
void timer_thread_wake(struct timer_thread *timer);
/* True if it had been started. These two take NULL. */
bool timer_thread_stop(struct timer_thread *timer);
void timer_thread_destroy(struct timer_thread *timer);

#endif
