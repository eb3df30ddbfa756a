/* The counter tables in Prometheus's text format. Private to src/http. */
#ifndef COVEY_HTTP_METRICS_H
#define COVEY_HTTP_METRICS_H

#include "http/exchange.h"

void respond_metrics(struct exchange *exchange);

#endif
