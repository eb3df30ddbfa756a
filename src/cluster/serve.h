/* The handlers of peers' requests. Each takes the lock if it needs it. Private to src/cluster. */
#ifndef COVEY_CLUSTER_SERVE_H
#define COVEY_CLUSTER_SERVE_H

#include "cluster/incoming.h"

/* serve_fetch.c */
void serve_fetch(const struct incoming_call *incoming);
void serve_peek(const struct incoming_call *incoming);

/* serve_write.c */
void serve_write(const struct incoming_call *incoming);
void serve_drop(const struct incoming_call *incoming);
void serve_recall(const struct incoming_call *incoming);

/* serve_handoff.c */
void serve_handoff(const struct incoming_call *incoming);

#endif
