#include "base/log.h"

#include <stdarg.h>
#include <stdio.h>

void log_line(const struct log *log, covey_log_level level, const char *format, ...) {
    if (!log_wants(log, level))
        return;
    char line[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    for (char *at = line; *at; at++) {
        if ((unsigned char)*at < 0x20 || *at == 0x7F)
            *at = ' ';
    }
    log->write(log->context, level, line);
}
