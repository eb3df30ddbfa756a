/* pthread_atfork would need a global, and would miss _Fork and clone. */
#include "client/fork_guard.h"

#include <sys/mman.h>

void fork_guard_init(struct fork_guard *guard) {
    size_t size = sizeof *guard->mark; /* the kernel rounds it up to a page */
    void *page = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    *guard = (struct fork_guard){0};
    if (page == MAP_FAILED)
        return;
    if (madvise(page, size, MADV_WIPEONFORK) == 0)
        guard->mark = page;
    else
        munmap(page, size);
}

void fork_guard_destroy(struct fork_guard *guard) {
    if (guard->mark)
        munmap(guard->mark, sizeof *guard->mark);
}

bool fork_guard_arm(struct fork_guard *guard) {
    if (guard->user)
        return !fork_guard_is_tripped(guard);
    if (guard->mark)
        *guard->mark = true;
    guard->user = getpid();
    return true;
}
