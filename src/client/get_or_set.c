/* get_or_set: claim the key, compute its value while the claim is renewed, and fill it.
 *
 * A token ends in a fill or a release. If neither arrives, its hold lapses. Once the callback has
 * given a value, the cache cannot fail the call. */
#include "client/leases.h"
#include "client/outcome.h"
#include "client/reads.h"
#include "client/renewals.h"
#include "client/routes.h"
#include "client/servers.h"
#include "store/entry.h"

#define OVERLOAD_PAUSE (100 * MILLISECOND)
#define LONGEST_PROBE SECOND

struct covey_computation {
    covey_status status;
    covey_value *value;
    covey_error error;
};

struct claim {
    covey_client *client;
    const char *group;
    covey_bytes key;
    covey_compute *compute;
    void *context;
    uint64_t ttl_ms;
    struct call call; /* the last `claim` */
};

void covey_computation_give(covey_computation *computation, covey_bytes value) {
    covey_value_release(computation->value);
    computation->value = value.size <= UINT32_MAX ? entry_new(bytes_of(NULL, 0), value) : NULL;
    if (value.size > UINT32_MAX)
        computation->status =
            FAIL(&computation->error, COVEY_TOO_LARGE, "the computed value has 4 GiB or more");
    else
        computation->status = computation->value ? COVEY_OK : FAIL_MEMORY(&computation->error);
}

void covey_computation_fail(covey_computation *computation, const char *message) {
    covey_value_release(computation->value);
    computation->value = NULL;
    computation->status = FAIL(&computation->error, COVEY_SOURCE_ERROR, "%s",
                               message ? message : "the computation has failed");
}

static covey_status compute_value(const struct claim *claim, covey_value **value,
                                  covey_error *error) {
    covey_computation computation = {.status = COVEY_NOT_FOUND};
    claim->compute(claim->context, claim->key, &computation);
    *value = computation.value;
    if (error && computation.status != COVEY_OK && computation.status != COVEY_NOT_FOUND)
        *error = computation.error;
    return computation.status;
}

/* Fills the claim, or with no value releases it. */
static covey_status end_claim(const struct claim *claim, covey_bytes token,
                              const covey_value *value) {
    struct call call;
    struct buffer *request =
        call_begin_on_key(&call, claim->client, CALL_READ, value ? "fill" : "release", claim->group,
                          &claim->key, value ? 2 : 1);
    put_bin(request, token);
    if (value) {
        put_bin(request, entry_value(value));
        call.ttl_ms = claim->ttl_ms;
    }
    covey_status status = call_run(&call, NULL);
    bool is_silent = status == COVEY_TIMEOUT && !call.is_answered;
    call_free(&call);
    return is_silent ? COVEY_OK : status; /* a release would only wait as long again */
}

static covey_status compute_and_fill(struct claim *claim, covey_bytes token, covey_value **value,
                                     covey_error *error) {
    struct held_claim held = {.group = claim->group, .key = claim->key, .token = token};
    renewals_add(claim->client, &held);
    covey_status status = compute_value(claim, value, error);
    if (status != COVEY_OK || end_claim(claim, token, *value) != COVEY_OK)
        end_claim(claim, token, NULL);
    renewals_remove(claim->client, &held);
    leases_drop_copies(claim->client, claim->group, &claim->key, 1);

    const msgpack_object *stale = read_field(claim->call.reply.result, "fallback");
    if (!stale)
        stale = read_field(claim->call.reply.result, "value");
    if (status == COVEY_OK || status == COVEY_NOT_FOUND || !stale)
        return status;
    return read_take_value(&claim->call, stale, value, error);
}

/* A slow source times a claim out too, and may do so for ever. Its group refuses swaps. */
static bool has_source(const struct claim *claim) {
    struct call call;
    struct buffer *request =
        call_begin_on_key(&call, claim->client, CALL_READ, "swap", claim->group, &claim->key, 2);
    put_nil(request);
    put_nil(request);
    covey_status status = call_run(&call, NULL);
    call_free(&call);
    return status == COVEY_BAD_REQUEST;
}

/* After a claim that got no reply: the node's `timeout` may just have been late. If no node answers
 * a ping either, an outage begins. */
static bool some_node_answers(covey_client *client) {
    struct call call;
    call_begin(&call, client, CALL_QUERY, "ping", NULL, 0);
    call.deadline = LESSER(call.deadline, clock_now() + LONGEST_PROBE);
    covey_status status = call_run(&call, NULL);
    call_free(&call);
    if (status == COVEY_TIMEOUT) {
        pthread_mutex_lock(&client->lock);
        client->outage_end = clock_now() + call.timeout;
        pthread_mutex_unlock(&client->lock);
    }
    return status == COVEY_OK;
}

/* In an outage, waiting out the timeout before each computation would stall the program. So calls
 * only keep a ping out to each seed and to the owner, and the first reply ends the outage. */
static bool is_in_outage(covey_client *client, covey_bytes key) {
    if (routes_lock(client, NULL) != COVEY_OK)
        return false;
    bool is_out = clock_now() < client->outage_end;
    if (is_out) {
        client->outage_end = clock_now() + client->timeout;
        routes_owner(client, key);
    }
    struct server *seed = client->current;
    for (size_t i = 0; is_out && i < client->seed_count; i++) {
        struct connection *connection = connection_reach(client, seed);
        if (connection && connection->state == CONNECTION_UP)
            connection_ping(connection);
        seed = servers_next_seed(client, seed);
    }
    pthread_mutex_unlock(&client->lock);
    return is_out;
}

/* With COVEY_OK, the call's result has a value or a token. COVEY_NOT_FOUND means that the value is
 * to be computed and not kept: in an outage, or if the group's source has no such key. */
static covey_status ask(struct claim *claim, covey_error *error) {
    covey_client *client = claim->client;
    struct call *call = &claim->call;
    micros patience_end = clock_now() + client->timeout;
    for (bool was_silent = false; !is_in_outage(client, claim->key);) {
        call_free(call);
        call_begin_on_key(call, client, CALL_GET, "claim", claim->group, &claim->key, 0);
        covey_status status = read_run(call, error);
        if (status == COVEY_TIMEOUT && call->is_answered) {
            if (has_source(claim))
                return status;
            patience_end = clock_now() + client->timeout; /* another client is still computing */
            was_silent = false;
        } else if (status == COVEY_TIMEOUT) {
            if (was_silent || !some_node_answers(client))
                break;
            was_silent = true;
        } else if (status == COVEY_OVERLOADED && call->is_answered &&
                   clock_now() + OVERLOAD_PAUSE < patience_end) {
            /* The node is reachable. If all computed at once, they would stampede. */
            wakeup_wait(-1, clock_now() + OVERLOAD_PAUSE);
        } else {
            return status == COVEY_OVERLOADED || status == COVEY_UNAVAILABLE ? COVEY_NOT_FOUND
                                                                             : status;
        }
    }
    return COVEY_NOT_FOUND;
}

static covey_status compute_uncached(const struct claim *claim, covey_value **value,
                                     covey_error *error) {
    struct held_claim held = {.group = claim->group, .key = claim->key};
    renewals_add(claim->client, &held);
    covey_status status = compute_value(claim, value, error);
    renewals_remove(claim->client, &held);
    return status;
}

static covey_status claim_or_compute(struct claim *claim, covey_value **value, covey_error *error) {
    if (!fork_guard_arm(&claim->client->fork_guard))
        return fail_forked(error);
    if (renewals_are_own(claim->client, claim->group, claim->key))
        return FAIL(error, COVEY_BAD_REQUEST,
                    "the computation of the key %s in group %s needs that same key",
                    quote(claim->key).text, claim->group);
    covey_status status = ask(claim, error);
    if (status != COVEY_OK)
        return status == COVEY_NOT_FOUND ? compute_uncached(claim, value, error) : status;
    const msgpack_object *result = claim->call.reply.result;
    covey_bytes token;
    if (read_bytes(read_field(result, "token"), &token))
        return compute_and_fill(claim, token, value, error);
    status = read_take_value(&claim->call, read_field(result, "value"), value, error);
    if (status == COVEY_OK)
        read_keep(&claim->call, 0, claim->group, claim->key, *value);
    return status;
}

covey_status covey_client_get_or_set(covey_client *client, const char *group, covey_bytes key,
                                     covey_compute *compute, void *context, uint64_t ttl_ms,
                                     covey_value **value, covey_error *error) {
    *value = NULL;
    if (read_near(client, group, key, value) && *value)
        return outcome_of_read(client, COVEY_OK);
    struct claim claim = {client, group, key, compute, context, ttl_ms, {0}};
    covey_status status = claim_or_compute(&claim, value, error);
    call_free(&claim.call);
    return outcome_of_read(client, status);
}
