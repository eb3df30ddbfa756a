/* Which of a group's loaders gets the next request. It has no clock and no lock.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_BALANCER_H
#define COVEY_SOURCE_BALANCER_H

#include "source/host.h"
#include "source/settings.h"

struct balancer;

enum outcome {
    OUTCOME_ANSWERED,
    OUTCOME_NONE,    /* the request says nothing of the loader */
    OUTCOME_ERROR,   /* it tried and failed, which may be the key's fault */
    OUTCOME_REFUSED, /* it answered that it cannot serve */
    OUTCOME_LOST,    /* no proper reply came */
};

/* To free(). NULL when out of memory. */
struct balancer *balancer_new(const struct text_list *endpoints, const struct source_host *host);

/* The best endpoint that is not `tried`. There must be one. */
size_t balancer_choose(struct balancer *balancer, const bool *tried, micros now);
/* Whether the endpoint is failing, and some other that is not `tried` is not. */
bool balancer_has_better(const struct balancer *balancer, size_t endpoint, const bool *tried);

/* These bracket each request. `fault` is for the log, and follows the endpoint in a sentence.
 * `silence` is how long it took to find that the loader was silent, or 0. */
void balancer_begin(struct balancer *balancer, size_t endpoint);
void balancer_end(struct balancer *balancer, size_t endpoint, enum outcome outcome,
                  const char *fault, micros silence, micros now);

#endif
