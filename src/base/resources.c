#include "base/resources.h"

#include "base/bytes.h"
#include "base/thread.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

/* The fields of /proc/self/statm that the limits apply to. */
enum { STATM_SIZE = 0, STATM_DATA = 5 };

#define LARGEST_RESERVE (128 * MIB)

/* The gateway leaves an eighth of the descriptors, and no fewer than the first figure. Sources may
 * use those, but for the second. */
enum { FEWEST_LEFT_BY_GATEWAY = 64, LEFT_BY_SOURCES = 16 };

static size_t limit_of(int resource) {
    struct rlimit limit;
    bool is_set = getrlimit(resource, &limit) == 0 && limit.rlim_cur < SIZE_MAX;
    return is_set ? (size_t)limit.rlim_cur : SIZE_MAX;
}

static size_t spare_bytes(int field, size_t limit) {
    char text[160] = "";
    int file = limit == SIZE_MAX ? -1 : open("/proc/self/statm", O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return SIZE_MAX;
    bool is_read = read(file, text, sizeof text - 1) > 0;
    close(file);
    char *at = text;
    size_t pages = 0;
    for (int i = 0; is_read && i <= field; i++)
        pages = strtoul(at, &at, 10);
    size_t taken = pages * (size_t)sysconf(_SC_PAGESIZE) + LESSER(limit / 10, LARGEST_RESERVE);
    return limit - LESSER(taken, limit);
}

size_t resources_spare_memory(void) {
    size_t all = spare_bytes(STATM_SIZE, limit_of(RLIMIT_AS));
    size_t data = spare_bytes(STATM_DATA, limit_of(RLIMIT_DATA));
    return LESSER(all, data);
}

size_t resources_gateway_descriptors(void) {
    size_t all = limit_of(RLIMIT_NOFILE);
    return all - GREATER(all / 8, LESSER(all / 2, FEWEST_LEFT_BY_GATEWAY));
}

size_t resources_spare_descriptors(void) {
    int lowest = wakeup_open();
    wakeup_close(lowest);
    size_t all = limit_of(RLIMIT_NOFILE);
    return lowest < 0 ? 0 : all - LESSER((size_t)lowest + LEFT_BY_SOURCES, all);
}

bool resources_can_open(unsigned descriptors) {
    if (descriptors == 0)
        return true;
    int held = wakeup_open();
    bool can = held >= 0 && resources_can_open(descriptors - 1);
    wakeup_close(held);
    return can;
}

struct trial {
    pthread_mutex_t hold;
    pid_t id;
};

static void *wait_for_release(void *argument) {
    struct trial *trial = argument;
    trial->id = gettid();
    pthread_mutex_lock(&trial->hold);
    pthread_mutex_unlock(&trial->hold);
    return NULL;
}

bool resources_can_start(unsigned threads) {
    if (threads == 0)
        return true;
    struct trial trial = {.hold = PTHREAD_MUTEX_INITIALIZER};
    pthread_t thread;
    pthread_mutex_lock(&trial.hold);
    bool started = thread_start(&thread, "covey-trial", wait_for_release, &trial);
    bool can = started && resources_can_start(threads - 1);
    pthread_mutex_unlock(&trial.hold);
    if (!started)
        return false;
    pthread_join(thread, NULL);
    /* A thread counts against the limit for a moment after it is joined. */
    for (micros end = clock_now() + SECOND;
         tgkill(getpid(), trial.id, 0) == 0 && clock_now() < end;)
        sched_yield();
    return can;
}
