/* While any thread waits, one of them leads or has been signalled to: whoever leaves a poller that
 * has no leader signals the first follower. */
#include "client/poller.h"

#include <sys/epoll.h>
#include <unistd.h>

enum { MOST_EVENTS = 32 };

bool poller_open(struct poller *poller, pthread_mutex_t *lock, poller_handler *handle,
                 void *context) {
    *poller = (struct poller){.lock = lock, .handle = handle, .context = context};
    list_init(&poller->followers);
    poller->epoll = epoll_create1(EPOLL_CLOEXEC);
    if (poller->epoll < 0)
        return false;
    poller->wakeup = wakeup_open();
    if (poller->wakeup >= 0 && poller_add(poller, poller->wakeup))
        return true;
    poller_close(poller);
    return false;
}

void poller_close(struct poller *poller) {
    wakeup_close(poller->wakeup);
    close(poller->epoll);
}

bool poller_add(struct poller *poller, int descriptor) {
    struct epoll_event event = {.events = EPOLLIN, .data.fd = descriptor};
    return epoll_ctl(poller->epoll, EPOLL_CTL_ADD, descriptor, &event) == 0;
}

void poller_remove(struct poller *poller, int descriptor) {
    epoll_ctl(poller->epoll, EPOLL_CTL_DEL, descriptor, NULL);
}

static void handle_events(struct poller *poller, const struct epoll_event *events, int count,
                          micros arrived) {
    for (int i = 0; i < count; i++) {
        if (events[i].data.fd == poller->wakeup)
            wakeup_clear(poller->wakeup);
        poller->handle(poller->context, events[i].data.fd, arrived);
    }
}

void poller_catch_up(struct poller *poller) {
    if (poller->leader)
        return;
    struct epoll_event events[MOST_EVENTS];
    int count;
    do {
        count = epoll_wait(poller->epoll, events, MOST_EVENTS, 0);
        handle_events(poller, events, count, poller->polled_at);
    } while (count == MOST_EVENTS);
    poller->polled_at = clock_now();
}

void waiter_init(struct waiter *waiter) {
    waiter->is_woken = false;
    thread_condition_init(&waiter->condition);
}

void waiter_destroy(struct waiter *waiter) {
    pthread_cond_destroy(&waiter->condition);
}

static void lead(struct poller *poller, struct waiter *waiter, micros until) {
    struct epoll_event events[MOST_EVENTS];
    poller->leader = waiter;
    poller->is_blocked = true;
    pthread_mutex_unlock(poller->lock);
    int count = epoll_wait(poller->epoll, events, MOST_EVENTS, clock_poll_ms(until, clock_now()));
    pthread_mutex_lock(poller->lock);
    poller->is_blocked = false;
    poller->polled_at = clock_now();
    handle_events(poller, events, count, poller->polled_at);
    poller->leader = NULL;
}

static void follow(struct poller *poller, struct waiter *waiter, micros until) {
    list_append(&poller->followers, &waiter->link);
    thread_wait(&waiter->condition, poller->lock, until);
    list_remove(&waiter->link);
}

void poller_wait(struct poller *poller, struct waiter *waiter, micros until) {
    while (!waiter->is_woken && clock_now() < until) {
        if (poller->leader)
            follow(poller, waiter, until);
        else
            lead(poller, waiter, until);
    }
    waiter->is_woken = false;
    if (!poller->leader && !list_is_empty(&poller->followers))
        pthread_cond_signal(&OWNER_OF(poller->followers.next, struct waiter, link)->condition);
}

void poller_wake(struct poller *poller, struct waiter *waiter) {
    if (waiter->is_woken)
        return;
    waiter->is_woken = true;
    if (waiter != poller->leader)
        pthread_cond_signal(&waiter->condition);
    else if (poller->is_blocked)
        wakeup_signal(poller->wakeup);
}

void poller_wake_all(struct poller *poller) {
    if (poller->leader)
        poller_wake(poller, poller->leader);
    LIST_EACH (at, &poller->followers)
        poller_wake(poller, OWNER_OF(at, struct waiter, link));
}
