#include "base/thread.h"

#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

bool thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument) {
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    /* A fault must still reach the handler of a debugger or a sanitizer. */
    sigdelset(&all, SIGSEGV);
    sigdelset(&all, SIGBUS);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    bool started = pthread_create(thread, NULL, run, argument) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (started)
        pthread_setname_np(*thread, name);
    return started;
}

/* The quota in whole CPUs, rounded up, or 0 if there is none. */
static unsigned long cpu_quota(void) {
    FILE *file = fopen("/sys/fs/cgroup/cpu.max", "re");
    if (!file)
        return 0;
    char line[64];
    char *rest = fgets(line, sizeof line, file);
    fclose(file);
    unsigned long quota = rest ? strtoul(line, &rest, 10) : 0;
    unsigned long period = quota ? strtoul(rest, NULL, 10) : 0;
    return period ? (quota + period - 1) / period : 0;
}

unsigned thread_cpu_count(void) {
    cpu_set_t allowed;
    unsigned count = sched_getaffinity(0, sizeof allowed, &allowed) ? 1 : CPU_COUNT(&allowed);
    unsigned long quota = cpu_quota();
    return quota && quota < count ? (unsigned)quota : count;
}

int wakeup_open(void) {
    return eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
}

void wakeup_close(int wakeup) {
    if (wakeup >= 0)
        close(wakeup);
}

void wakeup_signal(int wakeup) {
    eventfd_write(wakeup, 1);
}

void wakeup_clear(int wakeup) {
    eventfd_t count;
    eventfd_read(wakeup, &count);
}

bool wakeup_wait(int wakeup, micros deadline) {
    struct pollfd item = {.fd = wakeup, .events = POLLIN};
    int ready;
    do
        ready = poll(&item, 1, clock_poll_ms(deadline, clock_now()));
    while (ready < 0 && errno == EINTR);
    return ready > 0;
}
