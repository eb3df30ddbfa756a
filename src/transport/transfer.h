/* HTTP requests through libcurl that a wakeup can interrupt. Connections are kept from one to the
 * next. A transfer is used by one thread at a time. */
#ifndef COVEY_TRANSPORT_TRANSFER_H
#define COVEY_TRANSPORT_TRANSFER_H

#include <curl/curl.h>
#include <stdbool.h>

struct transfer {
    CURL *curl; /* for the caller to set options on */
    CURLM *multi;
};

/* The parts of a transfer, for a caller that makes several requests at once. NULL when out of
 * memory. */
CURL *transfer_new_handle(void);
CURLM *transfer_new_multi(void);

/* False when out of memory. Either way, transfer_close cleans up; it also takes a zeroed one. */
bool transfer_open(struct transfer *transfer);
void transfer_close(struct transfer *transfer);

/* Makes the request. Gives CURLE_ABORTED_BY_CALLBACK if `stop` is signalled. */
CURLcode transfer_perform(struct transfer *transfer, int stop);

#endif
