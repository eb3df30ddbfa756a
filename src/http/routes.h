/* Which path leads where, and who may go there. A key's path has at least two segments and every
 * other has one, so no base path can hide a route. Private to src/http. */
#ifndef COVEY_HTTP_ROUTES_H
#define COVEY_HTTP_ROUTES_H

#include "http/exchange.h"

/* Looks at a request's line and headers, and sets either `proceed` or the response. `path` is still
 * percent-encoded. */
void route(struct exchange *exchange, const char *path);

/* For when a body has come: a reload may have changed the token since the head did. */
void route_admit_again(struct exchange *exchange);

#endif
