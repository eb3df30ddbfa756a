/* Waiting for a client's sockets with no thread in between. One of the waiting threads, the leader,
 * watches all the descriptors and reads for everyone. The others sleep until they have been handed
 * something, or must take the lead. So a lone call reads its own reply.
 *
 * Every call needs the lock that the poller was opened with.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_POLLER_H
#define COVEY_CLIENT_POLLER_H

#include "base/list.h"
#include "base/thread.h"

/* A thread, while it is in a call. It lives on that thread's stack. */
struct waiter {
    struct list link;
    pthread_cond_t condition;
    bool is_woken;
};

/* Reads what `descriptor` stands for, which may have been closed meanwhile. What it finds there has
 * come no earlier than `arrived`. */
typedef void poller_handler(void *context, int descriptor, micros arrived);

struct poller {
    pthread_mutex_t *lock;
    poller_handler *handle;
    void *context;
    int epoll;
    int wakeup; /* it is handled like the others, and anyone may signal it */
    struct waiter *leader;
    struct list followers;
    bool is_blocked; /* the leader is in epoll_wait */
    micros polled_at;
};

/* False when out of descriptors. */
bool poller_open(struct poller *poller, pthread_mutex_t *lock, poller_handler *handle,
                 void *context);
void poller_close(struct poller *poller);

bool poller_add(struct poller *poller, int descriptor);
void poller_remove(struct poller *poller, int descriptor);

/* Handles what has happened while nobody was waiting. It does not block. */
void poller_catch_up(struct poller *poller);

void waiter_init(struct waiter *waiter);
void waiter_destroy(struct waiter *waiter);

/* Returns once the waiter has been woken, or at `until`. It releases the lock meanwhile. */
void poller_wait(struct poller *poller, struct waiter *waiter, micros until);
void poller_wake(struct poller *poller, struct waiter *waiter);
void poller_wake_all(struct poller *poller);

#endif
