#include "base/timers.h"

/* Joins two roots, either of which may be NULL. */
static struct timer *meld(struct timer *a, struct timer *b) {
    if (!a || !b)
        return a ? a : b;
    struct timer *root = b->due < a->due ? b : a;
    struct timer *child = root == a ? b : a;
    child->sibling = root->child;
    if (root->child)
        root->child->before = child;
    child->before = root;
    root->child = child;
    return root;
}

static struct timer *detach_first(struct timer **siblings) {
    struct timer *first = *siblings;
    if (first) {
        *siblings = first->sibling;
        first->sibling = first->before = NULL;
    }
    return first;
}

/* Melds in pairs from the left, then the pairs from the right, which keeps the heap shallow. */
static struct timer *meld_all(struct timer *siblings) {
    struct timer *pairs = NULL;
    while (siblings) {
        struct timer *left = detach_first(&siblings);
        struct timer *pair = meld(left, detach_first(&siblings));
        pair->sibling = pairs;
        pairs = pair;
    }
    struct timer *root = NULL;
    while (pairs)
        root = meld(root, detach_first(&pairs));
    return root;
}

void timers_add(struct timers *timers, struct timer *timer, micros due) {
    *timer = (struct timer){.due = due};
    timers->first = meld(timers->first, timer);
}

void timers_remove(struct timers *timers, struct timer *timer) {
    if (timer == timers->first) {
        timers->first = NULL;
    } else {
        if (timer->before->child == timer)
            timer->before->child = timer->sibling;
        else
            timer->before->sibling = timer->sibling;
        if (timer->sibling)
            timer->sibling->before = timer->before;
    }
    timers->first = meld(timers->first, meld_all(timer->child));
}
