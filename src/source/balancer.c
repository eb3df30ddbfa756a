/* The least busy loader is the best, but one that fails at once is never busy. So a failing loader
 * is avoided for a while, and then gets one request at a time until it answers. */
#include "source/balancer.h"

#include "base/bytes.h"

#include <stdlib.h>

/* The back-off grows with the time that the failure took to show. So a silent machine delays few
 * loads, and a restarted process is soon used again. */
#define SHORTEST_BACKOFF (100 * MILLISECOND)
#define LONGEST_BACKOFF (30 * SECOND)
/* An overloaded loader may refuse every other request. */
#define LOG_INTERVAL (10 * SECOND)

enum { ERRORS_OF_A_FAILING_LOADER = 3 };

struct health {
    unsigned requests; /* under way */
    unsigned errors;   /* in a row */
    bool failing;
    bool logged;
    micros retry_at;
    micros quiet_until;
};

struct balancer {
    const struct text_list *endpoints;
    const struct source_host *host;
    size_t next;
    struct health health[];
};

struct balancer *balancer_new(const struct text_list *endpoints, const struct source_host *host) {
    struct balancer *balancer =
        calloc(1, sizeof *balancer + endpoints->count * sizeof(struct health));
    if (balancer) {
        balancer->endpoints = endpoints;
        balancer->host = host;
    }
    return balancer;
}

/* Lower is better. */
static uint64_t rank(const struct health *health, micros now) {
    bool backing_off = health->failing && (now < health->retry_at || health->requests);
    return (uint64_t)backing_off << 32 | health->requests;
}

size_t balancer_choose(struct balancer *balancer, const bool *tried, micros now) {
    size_t count = balancer->endpoints->count;
    size_t best = 0;
    uint64_t best_rank = UINT64_MAX;
    for (size_t i = 0; i < count; i++) {
        size_t at = (balancer->next + i) % count; /* round-robin among equals */
        if (!tried[at] && rank(&balancer->health[at], now) < best_rank) {
            best = at;
            best_rank = rank(&balancer->health[at], now);
        }
    }
    balancer->next = best + 1;
    return best;
}

bool balancer_has_better(const struct balancer *balancer, size_t endpoint, const bool *tried) {
    for (size_t i = 0; balancer->health[endpoint].failing && i < balancer->endpoints->count; i++) {
        if (!tried[i] && !balancer->health[i].failing)
            return true;
    }
    return false;
}

void balancer_begin(struct balancer *balancer, size_t endpoint) {
    balancer->health[endpoint].requests++;
}

void balancer_end(struct balancer *balancer, size_t endpoint, enum outcome outcome,
                  const char *fault, micros silence, micros now) {
    struct health *health = &balancer->health[endpoint];
    health->requests--;
    if (outcome == OUTCOME_NONE)
        return;
    /* Errors matter only as a reason to prefer another loader. */
    bool is_error = outcome == OUTCOME_ERROR && balancer->endpoints->count > 1;
    health->errors = is_error ? LESSER(health->errors + 1, ERRORS_OF_A_FAILING_LOADER) : 0;
    health->failing = is_error ? health->failing || health->errors == ERRORS_OF_A_FAILING_LOADER
                               : outcome == OUTCOME_REFUSED || outcome == OUTCOME_LOST;
    health->retry_at = now + LESSER(SHORTEST_BACKOFF + 4 * silence, LONGEST_BACKOFF);

    const struct source_host *host = balancer->host;
    const char *name = balancer->endpoints->items[endpoint];
    if (health->failing && !health->logged &&
        (outcome == OUTCOME_LOST || now >= health->quiet_until)) {
        LOG_WARN(host->log, "group %s: the loader at %s %s", host->group, name, fault);
        health->logged = true;
        health->quiet_until = now + LOG_INTERVAL;
    } else if (!health->failing && health->logged) {
        LOG_NOTE(host->log, "group %s: the loader at %s answers again", host->group, name);
        health->logged = false;
    }
}
