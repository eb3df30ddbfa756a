#include "client/renewals.h"

#include "client/routes.h"
#include "wire/writer.h"

#define INTERVAL (DEFAULT_HOLD / 4)
#define CONNECT_INTERVAL (50 * MILLISECOND)

static struct held_claim *claim_of(struct list *link) {
    return OWNER_OF(link, struct held_claim, link);
}

/* False if it must wait for a connection. */
static bool renew(covey_client *client, const struct held_claim *claim) {
    struct connection *connection = connection_reach(client, routes_target(client, claim->key));
    if (!connection || connection->state != CONNECTION_UP)
        return false;
    struct buffer request = {0};
    put_array(&request, 5);
    put_uint(&request, ID_IGNORED);
    put_text(&request, "renew");
    put_bin(&request, covey_text(claim->group));
    put_bin(&request, claim->key);
    put_bin(&request, claim->token);
    bool is_whole = !request.failed;
    if (is_whole)
        connection_post(connection, buffer_bytes(&request));
    buffer_free(&request);
    return is_whole;
}

/* Returns when the next is due. */
static micros renew_due(covey_client *client) {
    micros now = clock_now();
    micros next = NEVER;
    poller_catch_up(&client->poller);
    LIST_EACH (at, &client->renewals.claims) {
        struct held_claim *claim = claim_of(at);
        if (now >= claim->due)
            claim->due = now + (renew(client, claim) ? INTERVAL : CONNECT_INTERVAL);
        next = LESSER(next, claim->due);
    }
    return next;
}

static void *run(void *argument) {
    covey_client *client = argument;
    struct renewals *renewals = &client->renewals;
    pthread_mutex_lock(&client->lock);
    while (!client->is_closing) {
        /* A claim that is added during a timed wait is due after its end, and needs no signal. */
        micros next = renew_due(client);
        renewals->is_idle = next == NEVER;
        if (renewals->is_idle)
            pthread_cond_wait(&renewals->changed, &client->lock);
        else
            thread_wait(&renewals->changed, &client->lock, next);
    }
    pthread_mutex_unlock(&client->lock);
    return NULL;
}

void renewals_init(covey_client *client) {
    list_init(&client->renewals.claims);
    thread_condition_init(&client->renewals.changed);
}

void renewals_stop(covey_client *client) {
    struct renewals *renewals = &client->renewals;
    pthread_cond_signal(&renewals->changed);
    if (renewals->has_thread)
        pthread_join(renewals->thread, NULL);
    pthread_cond_destroy(&renewals->changed);
}

void renewals_add(covey_client *client, struct held_claim *claim) {
    struct renewals *renewals = &client->renewals;
    pthread_mutex_lock(&client->lock);
    claim->holder = pthread_self();
    bool is_renewed = claim->token.size > 0;
    claim->due = is_renewed ? clock_now() + INTERVAL : NEVER;
    list_append(&renewals->claims, &claim->link);
    if (is_renewed && !renewals->has_thread)
        renewals->has_thread = thread_start_small(&renewals->thread, "covey-claims", run, client);
    else if (is_renewed && renewals->is_idle)
        pthread_cond_signal(&renewals->changed);
    pthread_mutex_unlock(&client->lock);
}

void renewals_remove(covey_client *client, struct held_claim *claim) {
    if (fork_guard_is_tripped(&client->fork_guard)) /* the computation has forked */
        return;
    pthread_mutex_lock(&client->lock);
    list_remove(&claim->link);
    pthread_mutex_unlock(&client->lock);
}

bool renewals_are_own(covey_client *client, const char *group, covey_bytes key) {
    bool is_own = false;
    pthread_mutex_lock(&client->lock);
    LIST_EACH (at, &client->renewals.claims) {
        const struct held_claim *claim = claim_of(at);
        is_own |= pthread_equal(claim->holder, pthread_self()) && bytes_equal(claim->key, key) &&
                  strcmp(claim->group, group) == 0;
    }
    pthread_mutex_unlock(&client->lock);
    return is_own;
}
