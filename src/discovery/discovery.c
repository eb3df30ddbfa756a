#include "discovery/discovery.h"

#include "base/names.h"
#include "base/thread.h"
#include "discovery/etcd.h"
#include "transport/async_lookup.h"

#include <stdio.h>
#include <stdlib.h>

/* Long enough that a node usually has its list before it takes a request. */
#define FIRST_LIST_WAIT (500 * MILLISECOND)

struct discovery {
    const struct discovery_config *config;
    struct discovery_host host;
    pthread_t thread;
    bool running;
    int stop_wakeup;
    int tried_wakeup; /* signalled once the first try has ended */

    pthread_mutex_t lock;   /* orders the calls to the host, and the next field's changes */
    covey_names *endpoints; /* the last good list */

    /* The thread's: */
    struct etcd *etcd;
    struct async_lookup *lookup;
    unsigned
        logged; /* a bit for each status of failure that has been logged since it last worked */
};

/* Takes only addresses of this node's own family, or a host with both would count as two
 * members. */
static void look_up_dns(struct discovery *discovery, struct listing *listing) {
    struct endpoint name;
    snprintf(name.text, sizeof name.text, "tcp://%s", discovery->config->dns);
    enum lookup_kind kind = strchr(discovery->host.self, '[') ? LOOKUP_ALL_IPV6 : LOOKUP_ALL_IPV4;
    async_lookup_wait(&discovery->lookup, name.text, kind, NEVER, discovery->stop_wakeup,
                      &listing->endpoints, &listing->fault);
}

static bool are_same(const covey_names *a, const covey_names *b) {
    bool same = covey_names_count(a) == covey_names_count(b);
    for (size_t i = 0; same && i < covey_names_count(a); i++)
        same = strcmp(covey_names_at(a, i), covey_names_at(b, i)) == 0;
    return same;
}

static bool add_all(covey_names **to, const covey_names *from) {
    bool complete = true;
    for (size_t i = 0; complete && i < covey_names_count(from); i++)
        complete = names_add(to, covey_text(covey_names_at(from, i)));
    return complete;
}

static bool announce(const struct discovery_host *host, const covey_names *endpoints) {
    size_t count = covey_names_count(endpoints);
    struct member *members = calloc(count + 1, sizeof *members);
    for (size_t i = 0; members && i < count; i++)
        members[i] = (struct member){covey_names_at(endpoints, i), covey_names_at(endpoints, i), 1};
    bool taken = members && host->found(host->context, members, count);
    if (taken && !names_contain(endpoints, covey_text(host->self)))
        LOG_WARN(host->log, "%s is not among the members found, so it owns no keys", host->self);
    free(members);
    return taken;
}

/* False if the listing's members are not in force afterwards. */
static bool adopt(struct discovery *discovery, struct listing *listing) {
    if (listing->may_be_short && !add_all(&listing->endpoints, discovery->endpoints))
        return false;
    if (are_same(listing->endpoints, discovery->endpoints))
        return true;
    if (!announce(&discovery->host, listing->endpoints))
        return false;
    covey_names_destroy(discovery->endpoints);
    discovery->endpoints = listing->endpoints;
    listing->endpoints = NULL;
    return true;
}

/* A failure is logged once, and again only if it is of another kind: etcd was down, say, and now
 * refuses the password. */
static void log_change(struct discovery *discovery, const covey_error *fault, bool has_list) {
    const char *kind = discovery->etcd ? "etcd" : "DNS";
    const struct log *log = discovery->host.log;
    unsigned before = discovery->logged;
    discovery->logged = fault->status == COVEY_OK ? 0 : before | 1U << fault->status;
    if (discovery->logged == before)
        return;
    if (fault->status == COVEY_OK)
        LOG_NOTE(log, "discovery through %s works again", kind);
    else if (has_list)
        LOG_WARN(log, "this node cannot register in etcd: %s", fault->message);
    else
        LOG_WARN(log, "discovery through %s has failed, so %s: %s", kind,
                 discovery->endpoints ? "the last good member list stays"
                                      : "this node has no member list yet",
                 fault->message);
}

static void take_listing(struct discovery *discovery, struct listing *listing) {
    pthread_mutex_lock(&discovery->lock);
    bool was_listed = listing->endpoints != NULL;
    bool has_list = was_listed && adopt(discovery, listing);
    if (!has_list && listing->fault.status == COVEY_OK)
        error_format(&listing->fault, COVEY_BAD_REQUEST,
                     was_listed ? "its list cannot be used" : "it lists nobody");
    discovery->host.set_failing(discovery->host.context, listing->fault.status != COVEY_OK);
    log_change(discovery, &listing->fault, has_list);
    pthread_mutex_unlock(&discovery->lock);
}

static bool is_stopping(const struct discovery *discovery) {
    return wakeup_wait(discovery->stop_wakeup, 0);
}

static void *run(void *argument) {
    struct discovery *discovery = argument;
    while (!is_stopping(discovery)) {
        struct listing listing = {0};
        if (discovery->etcd)
            etcd_list(discovery->etcd, &listing);
        else
            look_up_dns(discovery, &listing);
        if (!is_stopping(discovery))
            take_listing(discovery, &listing);
        covey_names_destroy(listing.endpoints);
        wakeup_signal(discovery->tried_wakeup);
        if (discovery->etcd)
            etcd_wait(discovery->etcd);
        else
            wakeup_wait(discovery->stop_wakeup, clock_now() + discovery->config->interval);
    }
    return NULL;
}

static covey_status await_first_list(struct discovery *discovery, covey_error *error) {
    const struct discovery_host *host = &discovery->host;
    bool told = true;
    wakeup_wait(discovery->tried_wakeup, clock_now() + FIRST_LIST_WAIT);
    pthread_mutex_lock(&discovery->lock);
    if (!discovery->endpoints) {
        host->set_failing(host->context, true);
        told = host->found(host->context, NULL, 0);
    }
    pthread_mutex_unlock(&discovery->lock);
    return told ? COVEY_OK : FAIL_MEMORY(error);
}

covey_status discovery_start(const struct discovery_config *config,
                             const struct discovery_host *host, struct discovery **discovery,
                             covey_error *error) {
    struct discovery *made = *discovery = malloc(sizeof *made);
    if (!made)
        return FAIL_MEMORY(error);
    *made = (struct discovery){.config = config,
                               .host = *host,
                               .stop_wakeup = wakeup_open(),
                               .tried_wakeup = wakeup_open()};
    pthread_mutex_init(&made->lock, NULL);
    if (made->stop_wakeup < 0 || made->tried_wakeup < 0)
        return FAIL(error, COVEY_UNAVAILABLE, "out of descriptors");
    covey_status status = config->etcd.count
                              ? etcd_new(config, host->self, made->stop_wakeup, &made->etcd, error)
                              : COVEY_OK;
    if (status != COVEY_OK)
        return status;
    made->running = thread_start(&made->thread, "covey-discovery", run, made);
    return made->running ? await_first_list(made, error)
                         : FAIL(error, COVEY_UNAVAILABLE, "cannot start a thread");
}

void discovery_stop(struct discovery *discovery) {
    if (!discovery)
        return;
    if (discovery->running) {
        wakeup_signal(discovery->stop_wakeup);
        pthread_join(discovery->thread, NULL);
        wakeup_clear(discovery->stop_wakeup);
    }
    async_lookup_abandon(discovery->lookup);
    etcd_destroy(discovery->etcd);
    covey_names_destroy(discovery->endpoints);
    wakeup_close(discovery->stop_wakeup);
    wakeup_close(discovery->tried_wakeup);
    pthread_mutex_destroy(&discovery->lock);
    free(discovery);
}

covey_status discovery_check(const struct discovery_config *config, const struct log *log,
                             covey_error *error) {
    if (!config->user && !config->ca_file && !config->tls_cert)
        return COVEY_OK;
    /* One at a time, or a mistake in the second URL would show only when the first had failed. */
    for (size_t i = 0; i < config->etcd.count; i++) {
        struct discovery_config one = *config;
        covey_error fault;
        one.etcd = (struct text_list){&config->etcd.items[i], 1};
        covey_status status = etcd_check(&one, &fault);
        if (status == COVEY_DENIED)
            return FAIL(error, COVEY_BAD_REQUEST, "etcd at %s", fault.message);
        if (status != COVEY_OK)
            LOG_WARN(log, "etcd could not be checked: %s", fault.message);
    }
    return COVEY_OK;
}
