#include "discovery/discovery.h"

#include "base/names.h"
#include "base/thread.h"
#include "discovery/etcd.h"
#include "wire/endpoint.h"

#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>

struct discovery {
    struct discovery_settings settings;
    struct etcd *etcd;
    covey_names *endpoints; /* the last good list */
    bool failing;
    pthread_t thread;
    bool running;
    int stop_wakeup;
};

/* Takes only addresses of this node's own family, or a host with both would count as two
 * members. */
static covey_status look_up_dns(const struct discovery_settings *settings, covey_names **endpoints,
                                covey_error *error) {
    const char *port = strrchr(settings->dns, ':');
    bool is_v6 = strchr(settings->self, '[') != NULL;
    struct addrinfo hints = {.ai_family = is_v6 ? AF_INET6 : AF_INET, .ai_socktype = SOCK_STREAM};
    struct addrinfo *found;
    char host[NI_MAXHOST];
    snprintf(host, sizeof host, "%.*s", (int)(port - settings->dns), settings->dns);
    int fault = getaddrinfo(host, NULL, &hints, &found);
    if (fault)
        return FAIL(error, COVEY_UNAVAILABLE, "cannot look up %s: %s", host, gai_strerror(fault));
    bool complete = true;
    for (const struct addrinfo *at = found; at && complete; at = at->ai_next) {
        char number[INET6_ADDRSTRLEN];
        struct endpoint endpoint;
        if (getnameinfo(at->ai_addr, at->ai_addrlen, number, sizeof number, NULL, 0,
                        NI_NUMERICHOST))
            continue;
        snprintf(endpoint.text, sizeof endpoint.text, is_v6 ? "tcp://[%s]%s" : "tcp://%s%s", number,
                 port);
        complete = names_add(endpoints, covey_text(endpoint.text));
    }
    freeaddrinfo(found);
    return complete ? COVEY_OK : FAIL_MEMORY(error);
}

static bool are_same(const covey_names *a, const covey_names *b) {
    bool same = covey_names_count(a) == covey_names_count(b);
    for (size_t i = 0; same && i < covey_names_count(a); i++)
        same = strcmp(covey_names_at(a, i), covey_names_at(b, i)) == 0;
    return same;
}

static bool announce(const struct discovery_settings *settings, const covey_names *endpoints) {
    size_t count = covey_names_count(endpoints);
    struct member *members = calloc(count + 1, sizeof *members);
    for (size_t i = 0; members && i < count; i++)
        members[i] = (struct member){covey_names_at(endpoints, i), covey_names_at(endpoints, i), 1};
    bool taken = members && settings->found(settings->context, members, count);
    if (taken && !names_contain(endpoints, covey_text(settings->self)))
        LOG_WARN(settings->log, "%s is not among the members found, so it owns no keys",
                 settings->self);
    free(members);
    return taken;
}

static void refresh(struct discovery *discovery) {
    const struct discovery_settings *settings = &discovery->settings;
    const char *kind = discovery->etcd ? "etcd" : "DNS";
    covey_names *endpoints = NULL;
    covey_error error;
    covey_status status = discovery->etcd ? etcd_list(discovery->etcd, &endpoints, &error)
                                          : look_up_dns(settings, &endpoints, &error);
    if (status == COVEY_OK && !endpoints)
        status = FAIL(&error, COVEY_UNAVAILABLE, "it lists nobody");
    if (status != COVEY_OK && !discovery->failing)
        LOG_WARN(settings->log, "discovery through %s has failed, so %s: %s", kind,
                 discovery->endpoints ? "the last good member list stays"
                                      : "this node serves alone for now",
                 error.message);
    else if (status == COVEY_OK && discovery->failing)
        LOG_NOTE(settings->log, "discovery through %s works again", kind);
    discovery->failing = status != COVEY_OK;
    if (status == COVEY_OK && !are_same(endpoints, discovery->endpoints) &&
        announce(settings, endpoints)) {
        covey_names_destroy(discovery->endpoints);
        discovery->endpoints = endpoints;
    } else {
        covey_names_destroy(endpoints);
    }
}

static void *run(void *argument) {
    struct discovery *discovery = argument;
    for (;;) {
        bool watched = discovery->etcd && !discovery->failing && etcd_watch(discovery->etcd);
        if (wakeup_wait(discovery->stop_wakeup,
                        clock_now() + (watched ? 0 : discovery->settings.interval)))
            return NULL;
        refresh(discovery);
    }
}

covey_status discovery_start(const struct discovery_settings *settings,
                             struct discovery **discovery, covey_error *error) {
    struct discovery *made = *discovery = malloc(sizeof *made);
    if (!made)
        return FAIL_MEMORY(error);
    *made = (struct discovery){.settings = *settings, .stop_wakeup = wakeup_open()};
    if (made->stop_wakeup < 0)
        return FAIL(error, COVEY_UNAVAILABLE, "out of descriptors");
    covey_status status = settings->etcd
                              ? etcd_new(&made->settings, made->stop_wakeup, &made->etcd, error)
                              : COVEY_OK;
    if (status != COVEY_OK)
        return status;
    refresh(made);
    if (!made->endpoints && !settings->found(settings->context, NULL, 0))
        return FAIL_MEMORY(error);
    made->running = thread_start(&made->thread, "covey-discovery", run, made);
    return made->running ? COVEY_OK : FAIL(error, COVEY_UNAVAILABLE, "cannot start a thread");
}

void discovery_stop(struct discovery *discovery) {
    if (!discovery)
        return;
    if (discovery->running) {
        wakeup_signal(discovery->stop_wakeup);
        pthread_join(discovery->thread, NULL);
        wakeup_clear(discovery->stop_wakeup);
    }
    etcd_destroy(discovery->etcd);
    covey_names_destroy(discovery->endpoints);
    wakeup_close(discovery->stop_wakeup);
    free(discovery);
}
