/* Destroys the sources that a reload has retired, once their loads have ended. Joining threads and
 * closing connections is slow, so it has a thread of its own while there are any. Private to
 * src/node. */
#ifndef COVEY_NODE_REAPER_H
#define COVEY_NODE_REAPER_H

#include "base/list.h"

struct reaper;

/* NULL when out of memory. */
struct reaper *reaper_new(void);

/* Takes the bindings. Without a thread, they wait for the next call. For one thread at a time. */
void reaper_add(struct reaper *reaper, struct list *bindings);

/* Moves those that it has not destroyed to `bindings`. Takes NULL. */
void reaper_destroy(struct reaper *reaper, struct list *bindings);

#endif
