#include "cache/waiters.h"

#include "cache/budget.h"

struct waiters {
    STRIPE_ALIGNED struct timers deadlines;
    struct list held;
};

static struct waiters *waiters_of(const struct stripe *stripe) {
    return &stripe->group->waiters[stripe->index];
}

struct waiters *waiters_new(const struct group *group) {
    struct waiters *waiters = allocate_aligned(stripe_count(group) * sizeof *waiters);
    for (unsigned i = 0; waiters && i < stripe_count(group); i++)
        list_init(&waiters[i].held);
    return waiters;
}

struct list *waiters_held(struct stripe *stripe) {
    return &waiters_of(stripe)->held;
}

void waiter_add(struct stripe *stripe, struct read *read) {
    read->is_waiting = true;
    timers_add(&waiters_of(stripe)->deadlines, &read->deadline, read->deadline.due);
    context_wake_by(stripe->group->context, read->deadline.due);
}

void waiter_set_deadline(struct stripe *stripe, struct read *read, micros due) {
    if (due == read->deadline.due)
        return;
    if (read->is_waiting)
        timers_remove(&waiters_of(stripe)->deadlines, &read->deadline);
    read->deadline.due = due;
    if (read->is_waiting)
        waiter_add(stripe, read);
}

micros waiters_next_deadline(const struct stripe *stripe) {
    return timers_next(&waiters_of(stripe)->deadlines);
}

struct read *waiters_overdue(struct stripe *stripe, micros due) {
    struct timer *timer = timers_due(&waiters_of(stripe)->deadlines, due);
    return timer ? OWNER_OF(timer, struct read, deadline) : NULL;
}

struct answer waiter_refusal(struct stripe *stripe, const struct read *read) {
    count(stripe, COUNTER_OVERLOADS);
    if (read->must_not_wait || group_is_full(stripe->group))
        return answer_failure(COVEY_OVERLOADED, TOO_MANY_WAITING, stripe->group->name);
    return (struct answer){.status = COVEY_OVERLOADED}; /* out of memory */
}

void waiter_finish(struct deferred_work *work, struct stripe *stripe, struct read *read,
                   struct answer answer) {
    if (read->is_waiting) {
        read->is_waiting = false;
        list_remove(&read->done.link);
        timers_remove(&waiters_of(stripe)->deadlines, &read->deadline);
    }
    answer.version = read->answer.version;
    read->answer = answer;
    work_defer(work, &read->done);
}

void waiters_finish(struct deferred_work *work, struct stripe *stripe, struct list *reads,
                    const struct answer *answer) {
    LIST_EACH (at, reads) {
        if (answer->stale && answer->via == VIA_CACHE)
            count(stripe, COUNTER_STALE_ERRORS);
        waiter_finish(work, stripe, waiter_at(at), answer_share(answer));
    }
}
