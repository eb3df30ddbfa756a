#include "cache/budget.h"

#include "base/bounds.h"
#include "cache/stripe.h"

#define MOST_HIT_BYTES (3 * LIMIT_REPLY)
#define SMALL_REQUEST (64 * KIB)

struct budget {
    STRIPE_ALIGNED atomic_size_t records;
    atomic_size_t hits;
    atomic_size_t arrived;
    atomic_size_t expired;
};

struct budget *budget_new(void) {
    return allocate_aligned(sizeof(struct budget));
}

size_t group_waiting_bytes(const struct group *group) {
    const struct budget *budget = group->budget;
    return budget->records + budget->hits + budget->arrived + budget->expired;
}

static size_t record_bytes(const struct group *group) {
    return atomic_load_explicit(&group->budget->records, memory_order_relaxed);
}

void *group_allocate(struct group *group, size_t size) {
    void *memory = record_bytes(group) < 3 * GROUP_MOST_WAITING ? calloc(1, size) : NULL;
    if (memory)
        atomic_fetch_add_explicit(&group->budget->records, size, memory_order_relaxed);
    return memory;
}

void group_free(struct group *group, void *memory, size_t size) {
    atomic_fetch_sub_explicit(&group->budget->records, size, memory_order_relaxed);
    free(memory);
}

bool group_is_full(const struct group *group) {
    return record_bytes(group) >= GROUP_MOST_WAITING;
}

/* A request may take only as much as it leaves free, so there is always room for a smaller one. */
bool group_pin_hits(struct group *group, size_t size, size_t held) {
    struct budget *budget = group->budget;
    if (size == 0)
        return true;
    size_t pinned = budget->hits;
    while (pinned + size + held + size <= MOST_HIT_BYTES) {
        if (atomic_compare_exchange_weak(&budget->hits, &pinned, pinned + size))
            return true;
    }
    return false;
}

void group_unpin_hits(struct group *group, size_t size) {
    if (size > 0)
        group->budget->hits -= size;
}

/* Whatever finds room is let in whole, so no one request is too large to be admitted. */
bool group_admit(struct group *group, struct get_charge charge) {
    if (group_is_full(group) || !group_pin_hits(group, charge.hits, 0))
        return false;
    atomic_fetch_add_explicit(&group->budget->records, charge.record, memory_order_relaxed);
    return true;
}

void group_discharge(struct group *group, struct get_charge charge) {
    atomic_fetch_sub_explicit(&group->budget->records, charge.record, memory_order_relaxed);
    group_unpin_hits(group, charge.hits);
}

/* A request's size is not known until its last value arrives. So the bound is that of the largest
 * reply, with a reserve beyond it for requests that hold little. */
bool group_pin_arrived(struct group *group, size_t size, size_t held) {
    size_t bound = held + size <= SMALL_REQUEST ? 3 * LIMIT_REPLY : LIMIT_REPLY;
    if (size > 0 && group->budget->arrived >= bound)
        return false;
    group->budget->arrived += size;
    return true;
}

void group_unpin_arrived(struct group *group, size_t size) {
    if (size > 0)
        group->budget->arrived -= size;
}

bool group_pin_expired(struct group *group, size_t size) {
    if (group->budget->expired >= GROUP_MOST_WAITING)
        return false;
    group->budget->expired += size;
    return true;
}

void group_unpin_expired(struct group *group, size_t size) {
    group->budget->expired -= size;
}
