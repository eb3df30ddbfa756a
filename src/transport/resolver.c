#include "transport/resolver.h"

#include "base/list.h"
#include "base/thread.h"
#include "transport/lookup.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct lookup {
    struct list link;
    struct endpoint name;
    struct endpoint address; /* empty until one is found */
    bool wanted;
    bool failing;
};

struct resolver {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    pthread_t thread;
    bool running;
    bool stopping;
    struct list lookups;
    int wakeup;
    const struct log *log;
};

static void look_up(struct resolver *resolver, struct lookup *lookup) {
    struct endpoint address;
    covey_error error;
    lookup->wanted = false;
    list_remove(&lookup->link); /* to the back, so that every name gets its turn */
    list_append(&resolver->lookups, &lookup->link);
    pthread_mutex_unlock(&resolver->lock);
    bool found = endpoint_resolve(lookup->name.text, &address, &error) == COVEY_OK;
    if (!found && !lookup->failing)
        LOG_WARN(resolver->log, "%s", error.message);
    lookup->failing = !found;
    pthread_mutex_lock(&resolver->lock);
    if (found) {
        lookup->address = address;
        wakeup_signal(resolver->wakeup);
    }
}

static void *run(void *argument) {
    struct resolver *resolver = argument;
    pthread_mutex_lock(&resolver->lock);
    while (!resolver->stopping) {
        struct list *at = resolver->lookups.next;
        while (at != &resolver->lookups && !OWNER_OF(at, struct lookup, link)->wanted)
            at = at->next;
        if (at == &resolver->lookups)
            pthread_cond_wait(&resolver->changed, &resolver->lock);
        else
            look_up(resolver, OWNER_OF(at, struct lookup, link));
    }
    pthread_mutex_unlock(&resolver->lock);
    return NULL;
}

struct resolver *resolver_new(int wakeup, const struct log *log) {
    struct resolver *resolver = malloc(sizeof *resolver);
    if (!resolver)
        return NULL;
    *resolver = (struct resolver){.wakeup = wakeup, .log = log};
    pthread_mutex_init(&resolver->lock, NULL);
    pthread_cond_init(&resolver->changed, NULL);
    list_init(&resolver->lookups);
    return resolver;
}

void resolver_destroy(struct resolver *resolver) {
    if (!resolver)
        return;
    pthread_mutex_lock(&resolver->lock);
    resolver->stopping = true;
    pthread_cond_signal(&resolver->changed);
    pthread_mutex_unlock(&resolver->lock);
    if (resolver->running)
        pthread_join(resolver->thread, NULL);
    LIST_EACH (at, &resolver->lookups)
        free(OWNER_OF(at, struct lookup, link));
    pthread_cond_destroy(&resolver->changed);
    pthread_mutex_destroy(&resolver->lock);
    free(resolver);
}

static struct lookup *lookup_of(struct resolver *resolver, const char *endpoint) {
    LIST_EACH (at, &resolver->lookups) {
        if (strcmp(OWNER_OF(at, struct lookup, link)->name.text, endpoint) == 0)
            return OWNER_OF(at, struct lookup, link);
    }
    struct lookup *lookup = calloc(1, sizeof *lookup);
    if (lookup) {
        snprintf(lookup->name.text, sizeof lookup->name.text, "%s", endpoint);
        list_append(&resolver->lookups, &lookup->link);
    }
    return lookup;
}

bool resolver_find(struct resolver *resolver, const char *endpoint, bool refresh,
                   struct endpoint *resolved) {
    if (!endpoint_has_name(endpoint))
        return endpoint_resolve(endpoint, resolved, NULL) == COVEY_OK;
    pthread_mutex_lock(&resolver->lock);
    struct lookup *lookup = lookup_of(resolver, endpoint);
    *resolved = lookup ? lookup->address : (struct endpoint){""};
    if (lookup && refresh) {
        lookup->wanted = true;
        if (!resolver->running)
            resolver->running = thread_start(&resolver->thread, "covey-resolver", run, resolver);
        pthread_cond_signal(&resolver->changed);
    }
    pthread_mutex_unlock(&resolver->lock);
    return resolved->text[0] != '\0';
}
