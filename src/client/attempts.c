#include "client/attempts.h"

#include "base/units.h"
#include "client/routes.h"

static size_t failure_count(const struct call *call) {
    return call->failures.size / sizeof(struct failure);
}

static struct failure *failure_at(const struct call *call, size_t index) {
    return (struct failure *)(void *)call->failures.data + index;
}

static struct failure *find(const struct call *call, const struct server *server) {
    for (size_t i = 0; i < failure_count(call); i++) {
        if (failure_at(call, i)->server == server)
            return failure_at(call, i);
    }
    return NULL;
}

bool attempts_add(struct call *call, const struct failure *failure) {
    struct failure *earlier = find(call, failure->server);
    struct failure latest = *failure;
    latest.tries = earlier ? earlier->tries + 1 : 1;
    if (earlier)
        *earlier = latest;
    else
        buffer_append(&call->failures, &latest, sizeof latest);
    return !call->failures.failed;
}

void attempts_begin_round(struct call *call) {
    buffer_reset(&call->failures);
}

static unsigned tries_at(const void *call, const struct server *server) {
    const struct failure *failure = find(call, server);
    if (!failure)
        return 0;
    return failure->ruled_out ? RULED_OUT : failure->tries;
}

struct server *attempts_choose(const struct call *call) {
    struct server *owner = call->key ? routes_owner(call->client, *call->key) : NULL;
    return owner && !find(call, owner) ? owner : routes_choose(call->client, tries_at, call);
}

static unsigned tries_elsewhere(const void *call, const struct server *server) {
    return server == ((const struct call *)call)->server ? RULED_OUT : tries_at(call, server);
}

bool attempts_have_other(const struct call *call) {
    return routes_choose(call->client, tries_elsewhere, call) != NULL;
}

bool attempts_were_denied(const struct call *call) {
    for (size_t i = 0; i < failure_count(call); i++) {
        if (failure_at(call, i)->fault.status == COVEY_DENIED)
            return true;
    }
    return false;
}

covey_status attempts_fail_at(struct call *call, const struct failure *failure) {
    const covey_error *fault = &failure->fault;
    call->is_answered = failure->has_replied;
    if (failure->has_replied)
        return FAIL(&call->error, fault->status, "%s", fault->message);
    return FAIL(&call->error, fault->status, "%s %s", failure->server->endpoint.text,
                fault->message);
}

covey_status attempts_fail_unanswered(struct call *call) {
    covey_error all = {0};
    for (size_t i = 0; i < failure_count(call); i++) {
        const struct failure *failure = failure_at(call, i);
        if (failure->has_replied)
            return attempts_fail_at(call, failure);
        error_format(&all, COVEY_OK, "%s%s%s %s", all.message, i ? "; " : "",
                     failure->server->endpoint.text, failure->fault.message);
    }
    covey_error *error = &call->error;
    const char *unsent =
        call_is_write(call) && !call->may_be_applied ? ", so the write was not sent" : "";
    if (routes_choose(call->client, tries_at, call))
        return FAIL(error, COVEY_TIMEOUT, "no reply within %s%s: %s",
                    units_write_duration(call->timeout).text, unsent, all.message);
    if (attempts_were_denied(call))
        return FAIL(error, COVEY_DENIED, "%s", all.message);
    return FAIL(error, COVEY_UNAVAILABLE, "no node can be reached%s: %s", unsent, all.message);
}
