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

/* Each line is kept as a byte for its level, its text and a NUL. */
void log_keep(void *lines, covey_log_level level, const char *line) {
    size_t size = strlen(line) + 1;
    if (buffer_reserve(lines, 1 + size)) {
        buffer_append(lines, &(char){(char)level}, 1);
        buffer_append(lines, line, size);
    }
}

void log_replay(const struct log *log, struct buffer *lines) {
    for (size_t at = 0; at < lines->size; at += 2 + strlen(lines->data + at + 1))
        log_line(log, (covey_log_level)lines->data[at], "%s", lines->data + at + 1);
    buffer_free(lines);
}
