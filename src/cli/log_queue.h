/* The log of `covey serve`. A thread of its own writes it to standard error, so a reader that has
 * stalled holds up nothing else. Past a bound, lines are dropped, and the log says how many.
 *
 * Private to src/cli. */
#ifndef COVEY_CLI_LOG_QUEUE_H
#define COVEY_CLI_LOG_QUEUE_H

#include <covey/types.h>

struct log_queue;

/* NULL when out of memory, descriptors or threads. */
struct log_queue *log_queue_new(void);

/* A covey_logger whose context is the queue. */
void log_queue_put(void *context, covey_log_level level, const char *line);

/* Writes what is left, and gives up after five seconds. The queue stays until the process ends, so
 * other threads may go on putting lines into it. */
void log_queue_close(struct log_queue *queue);

#endif
