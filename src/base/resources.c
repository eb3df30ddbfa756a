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

static rlim_t limit_of(int resource) {
    struct rlimit limit;
    return getrlimit(resource, &limit) == 0 ? GREATER(limit.rlim_cur, 1) : RLIM_INFINITY;
}

static unsigned statm_percentage(int field, rlim_t limit) {
    char text[160] = "";
    int file = limit == RLIM_INFINITY ? -1 : open("/proc/self/statm", O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return 0;
    bool is_read = read(file, text, sizeof text - 1) > 0;
    close(file);
    char *at = text;
    rlim_t pages = 0;
    for (int i = 0; is_read && i <= field; i++)
        pages = strtoul(at, &at, 10);
    return (unsigned)(100 * pages * (rlim_t)sysconf(_SC_PAGESIZE) / limit);
}

unsigned resources_address_space_used(void) {
    unsigned all = statm_percentage(STATM_SIZE, limit_of(RLIMIT_AS));
    unsigned data = statm_percentage(STATM_DATA, limit_of(RLIMIT_DATA));
    return GREATER(all, data);
}

unsigned resources_descriptors_used(void) {
    int lowest = wakeup_open();
    wakeup_close(lowest);
    return lowest < 0 ? 100 : (unsigned)(100 * (rlim_t)lowest / limit_of(RLIMIT_NOFILE));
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
