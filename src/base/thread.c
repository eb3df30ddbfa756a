#include "base/thread.h"

#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

struct launch {
    char name[16];
    void *(*run)(void *);
    void *argument;
};

/* A thread names itself: by the time its creator could, another thread may have joined it. */
static void *name_and_run(void *argument) {
    struct launch launch = *(struct launch *)argument;
    free(argument);
    pthread_setname_np(pthread_self(), launch.name);
    return launch.run(launch.argument);
}

static int start(pthread_t *thread, const pthread_attr_t *attributes, const char *name,
                 void *(*run)(void *), void *argument) {
    struct launch *launch = malloc(sizeof *launch);
    if (!launch)
        return ENOMEM;
    *launch = (struct launch){.run = run, .argument = argument};
    snprintf(launch->name, sizeof launch->name, "%s", name);
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    /* A fault must still reach the handler of a debugger or a sanitizer. */
    sigdelset(&all, SIGSEGV);
    sigdelset(&all, SIGBUS);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    int fault = pthread_create(thread, attributes, name_and_run, launch);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (fault)
        free(launch);
    return fault;
}

bool thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument) {
    return start(thread, NULL, name, run, argument) == 0;
}

bool thread_start_small(pthread_t *thread, const char *name, void *(*run)(void *), void *argument) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, THREAD_SMALL_STACK);
    int fault = start(thread, &attributes, name, run, argument);
    pthread_attr_destroy(&attributes);
    /* glibc takes the program's thread-local variables out of the stack, and they may not fit. */
    return fault == EINVAL ? thread_start(thread, name, run, argument) : fault == 0;
}

void thread_condition_init(pthread_cond_t *condition) {
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(condition, &attributes);
    pthread_condattr_destroy(&attributes);
}

void thread_wait(pthread_cond_t *condition, pthread_mutex_t *lock, micros deadline) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    micros end = now.tv_sec * SECOND + now.tv_nsec / 1000 + (deadline - clock_now());
    pthread_cond_timedwait(condition, lock, &(struct timespec){end / SECOND, end % SECOND * 1000});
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
