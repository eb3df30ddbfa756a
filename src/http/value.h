/* A get's answer as a response: the value itself, or a description of it. Private to src/http. */
#ifndef COVEY_HTTP_VALUE_H
#define COVEY_HTTP_VALUE_H

#include "http/exchange.h"

void respond_value(struct exchange *exchange);
void respond_lookup(struct exchange *exchange);

#endif
