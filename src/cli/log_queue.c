#include "cli/log_queue.h"

#include "base/buffer.h"
#include "base/thread.h"

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#define MOST_QUEUED MIB
#define LONGEST_DRAIN (5 * SECOND)

struct log_queue {
    pthread_mutex_t lock; /* protects the next three fields */
    struct buffer text;
    size_t dropped; /* all of them after the last line of `text` */
    bool closing;

    pthread_cond_t changed;
    pthread_t thread;
    int drained; /* a wakeup */
};

static void print_line(struct buffer *text, covey_log_level level, const char *line) {
    static const char *const levels[] = {"error", "warning", "info", "debug"};
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    struct tm utc;
    char second[32] = "";
    if (gmtime_r(&now.tv_sec, &utc))
        strftime(second, sizeof second, "%Y-%m-%dT%H:%M:%S", &utc);
    buffer_print(text, "%s.%03ldZ %-7s %s\n", second, now.tv_nsec / 1000000, levels[level], line);
}

void log_queue_put(void *context, covey_log_level level, const char *line) {
    struct log_queue *queue = context;
    pthread_mutex_lock(&queue->lock);
    size_t before = queue->text.size;
    if (before < MOST_QUEUED)
        print_line(&queue->text, level, line);
    queue->dropped += queue->text.size == before;
    pthread_cond_signal(&queue->changed);
    pthread_mutex_unlock(&queue->lock);
}

/* A line at a time, so that processes which share a pipe do not split each other's. */
static void write_lines(const struct buffer *text) {
    for (size_t at = 0; at < text->size;) {
        const char *line = text->data + at;
        const char *end = memchr(line, '\n', text->size - at);
        ssize_t written =
            write(STDERR_FILENO, line, end ? (size_t)(end + 1 - line) : text->size - at);
        if (written >= 0)
            at += (size_t)written;
        else if (errno == EAGAIN)
            poll(&(struct pollfd){.fd = STDERR_FILENO, .events = POLLOUT}, 1, -1);
        else if (errno != EINTR)
            return;
    }
}

static void *run(void *argument) {
    struct log_queue *queue = argument;
    for (bool closing = false; !closing;) {
        pthread_mutex_lock(&queue->lock);
        while (queue->text.size == 0 && queue->dropped == 0 && !queue->closing)
            pthread_cond_wait(&queue->changed, &queue->lock);
        struct buffer text = queue->text;
        size_t dropped = queue->dropped;
        closing = queue->closing;
        queue->text = (struct buffer){0};
        queue->dropped = 0;
        pthread_mutex_unlock(&queue->lock);
        if (dropped) {
            char line[96];
            snprintf(line, sizeof line, "%zu log lines were dropped: standard error is too slow",
                     dropped);
            print_line(&text, COVEY_LOG_WARNING, line);
        }
        write_lines(&text);
        buffer_free(&text);
    }
    wakeup_signal(queue->drained);
    return NULL;
}

static void queue_free(struct log_queue *queue) {
    wakeup_close(queue->drained);
    pthread_cond_destroy(&queue->changed);
    pthread_mutex_destroy(&queue->lock);
    free(queue);
}

struct log_queue *log_queue_new(void) {
    struct log_queue *queue = calloc(1, sizeof *queue);
    if (!queue)
        return NULL;
    pthread_mutex_init(&queue->lock, NULL);
    pthread_cond_init(&queue->changed, NULL);
    queue->drained = wakeup_open();
    if (queue->drained >= 0 && thread_start(&queue->thread, "covey-log", run, queue))
        return queue;
    queue_free(queue);
    return NULL;
}

void log_queue_close(struct log_queue *queue) {
    pthread_mutex_lock(&queue->lock);
    queue->closing = true;
    pthread_cond_signal(&queue->changed);
    pthread_mutex_unlock(&queue->lock);
    if (wakeup_wait(queue->drained, clock_now() + LONGEST_DRAIN))
        pthread_join(queue->thread, NULL);
}
