/* Requests about one key. Each function decodes one and sets `proceed`, or fails. Private to
 * src/http. */
#ifndef COVEY_HTTP_KEYS_H
#define COVEY_HTTP_KEYS_H

#include "http/exchange.h"

/* `rest` is the path after the base path and its slash. */
covey_status begin_key_request(struct exchange *exchange, const char *rest, covey_error *error);
covey_status begin_lookup(struct exchange *exchange, covey_error *error);

#endif
