/* Log lines, handed to whoever runs the node. Safe from any thread. A NULL log is silent. */
#ifndef COVEY_BASE_LOG_H
#define COVEY_BASE_LOG_H

#include "base/buffer.h"
#include "base/status.h"

#include <stdatomic.h>

struct log {
    covey_logger *write;
    void *context;
    atomic_int level;
};

static inline bool log_wants(const struct log *log, covey_log_level level) {
    return log && log->write &&
           (int)level <= atomic_load_explicit(&log->level, memory_order_relaxed);
}

/* Control characters become spaces, so no argument can forge a line. Pass keys through quote(). */
PRINTF_LIKE(3, 4)
void log_line(const struct log *log, covey_log_level level, const char *format, ...);

/* For lines that are made under a lock. log_keep is a logger whose context is a buffer; log_replay
 * passes on the lines that are wanted, once the lock is released, and frees the buffer. */
void log_keep(void *lines, covey_log_level level, const char *line);
void log_replay(const struct log *log, struct buffer *lines);

/* These evaluate their arguments only if the line is wanted. */
#define LOG_AT(log, level, ...)                                                                    \
    (log_wants(log, level) ? log_line(log, level, __VA_ARGS__) : (void)0)
#define LOG_ERROR(log, ...) LOG_AT(log, COVEY_LOG_ERROR, __VA_ARGS__)
#define LOG_WARN(log, ...) LOG_AT(log, COVEY_LOG_WARNING, __VA_ARGS__)
#define LOG_NOTE(log, ...) LOG_AT(log, COVEY_LOG_INFO, __VA_ARGS__)
#define LOG_TRACE(log, ...) LOG_AT(log, COVEY_LOG_DEBUG, __VA_ARGS__)

#endif
