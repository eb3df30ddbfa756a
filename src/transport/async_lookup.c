/* A lookup is shared by its user and its thread. Whichever is last to be done with it frees it. */
#include "transport/async_lookup.h"

#include "base/thread.h"

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>

struct async_lookup {
    pthread_mutex_t lock; /* protects the next three fields */
    int wakeup;
    bool ended;
    bool abandoned;

    struct endpoint endpoint;
    enum lookup_kind kind;
    /* The thread's, until it has ended: */
    covey_status status;
    covey_names *found;
    covey_error error;
};

static void lookup_free(struct async_lookup *lookup) {
    covey_names_destroy(lookup->found);
    pthread_mutex_destroy(&lookup->lock);
    free(lookup);
}

static void *run(void *argument) {
    struct async_lookup *lookup = argument;
    lookup->status =
        endpoint_look_up(lookup->endpoint.text, lookup->kind, &lookup->found, &lookup->error);
    pthread_mutex_lock(&lookup->lock);
    lookup->ended = true;
    bool abandoned = lookup->abandoned;
    if (!abandoned && lookup->wakeup >= 0)
        wakeup_signal(lookup->wakeup);
    pthread_mutex_unlock(&lookup->lock);
    if (abandoned)
        lookup_free(lookup);
    return NULL;
}

covey_status async_lookup_start(const char *endpoint, enum lookup_kind kind, int wakeup,
                                struct async_lookup **lookup, covey_error *error) {
    struct async_lookup *made = malloc(sizeof *made);
    if (!made)
        return FAIL_MEMORY(error);
    *made = (struct async_lookup){.wakeup = wakeup, .kind = kind};
    snprintf(made->endpoint.text, sizeof made->endpoint.text, "%s", endpoint);
    pthread_mutex_init(&made->lock, NULL);
    pthread_t thread;
    if (!thread_start_small(&thread, "covey-lookup", run, made)) {
        lookup_free(made);
        return FAIL(error, COVEY_UNAVAILABLE, "cannot start a thread to resolve %s", endpoint);
    }
    pthread_detach(thread);
    *lookup = made;
    return COVEY_OK;
}

static bool has_ended(struct async_lookup *lookup) {
    pthread_mutex_lock(&lookup->lock);
    bool ended = lookup->ended;
    pthread_mutex_unlock(&lookup->lock);
    return ended;
}

covey_status async_lookup_take(struct async_lookup **lookup, covey_names **found,
                               covey_error *error) {
    struct async_lookup *taken = *lookup;
    if (!has_ended(taken))
        return FAIL(error, COVEY_TIMEOUT, "the name server does not answer");
    covey_status status = taken->status;
    if (status == COVEY_OK) {
        *found = taken->found;
        taken->found = NULL;
    } else if (error) {
        *error = taken->error;
    }
    lookup_free(taken);
    *lookup = NULL;
    return status;
}

static void set_wakeup(struct async_lookup *lookup, int wakeup) {
    pthread_mutex_lock(&lookup->lock);
    lookup->wakeup = wakeup;
    pthread_mutex_unlock(&lookup->lock);
}

/* False when out of descriptors. */
static bool await_end(struct async_lookup *lookup, micros deadline, int stop) {
    int wakeup = wakeup_open();
    if (wakeup < 0)
        return false;
    struct pollfd items[] = {{.fd = wakeup, .events = POLLIN}, {.fd = stop, .events = POLLIN}};
    set_wakeup(lookup, wakeup);
    while (!has_ended(lookup) && poll(items, 2, clock_poll_ms(deadline, clock_now())) < 0 &&
           errno == EINTR)
        continue;
    set_wakeup(lookup, -1);
    wakeup_close(wakeup);
    return true;
}

covey_status async_lookup_wait(struct async_lookup **lookup, const char *endpoint,
                               enum lookup_kind kind, micros deadline, int stop,
                               covey_names **found, covey_error *error) {
    /* A failure that came while nobody waited may be long past, so it is not this call's. */
    if (*lookup && async_lookup_take(lookup, found, NULL) == COVEY_OK)
        return COVEY_OK;
    covey_status status =
        *lookup ? COVEY_OK : async_lookup_start(endpoint, kind, -1, lookup, error);
    if (status != COVEY_OK)
        return status;
    if (!await_end(*lookup, deadline, stop))
        return FAIL(error, COVEY_UNAVAILABLE, "out of descriptors");
    return async_lookup_take(lookup, found, error);
}

void async_lookup_abandon(struct async_lookup *lookup) {
    if (!lookup)
        return;
    pthread_mutex_lock(&lookup->lock);
    lookup->abandoned = true;
    bool ended = lookup->ended;
    pthread_mutex_unlock(&lookup->lock);
    if (ended)
        lookup_free(lookup);
}
