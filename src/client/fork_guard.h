/* Tells a forked child that something was already in use in its parent. A check makes no system
 * call and writes nothing. Every call is thread-safe.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_FORK_GUARD_H
#define COVEY_CLIENT_FORK_GUARD_H

#include <stdatomic.h>
#include <stdbool.h>
#include <unistd.h>

struct fork_guard {
    atomic_bool *mark;   /* in a page that a child finds zeroed; NULL if the kernel has none such */
    _Atomic(pid_t) user; /* 0 until it is armed */
};

void fork_guard_init(struct fork_guard *guard);
void fork_guard_destroy(struct fork_guard *guard);

/* From now on, a child trips the guard. False if this process does. */
bool fork_guard_arm(struct fork_guard *guard);

static inline bool fork_guard_is_tripped(const struct fork_guard *guard) {
    pid_t user = guard->user; /* first: the mark is set before it */
    return user && (guard->mark ? !*guard->mark : user != getpid());
}

#endif
