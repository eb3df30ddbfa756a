#include "transport/transfer.h"

#include <pthread.h>

/* Before 7.84, libcurl's own first-use set-up is not thread-safe. */
static void start_curl(void) {
    curl_global_init(CURL_GLOBAL_DEFAULT);
}

static void start_curl_once(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, start_curl);
}

CURLM *transfer_new_multi(void) {
    start_curl_once();
    return curl_multi_init();
}

CURL *transfer_new_handle(void) {
    start_curl_once();
    CURL *curl = curl_easy_init();
    if (!curl || curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L) != CURLE_OK ||
        curl_easy_setopt(curl, CURLOPT_USERAGENT, "covey/" COVEY_VERSION) != CURLE_OK) {
        curl_easy_cleanup(curl);
        return NULL;
    }
#if CURL_AT_LEAST_VERSION(7, 87, 0)
    /* Or a request that is given up would wait for its name lookup, past any timeout. The lookup's
     * thread cleans up after itself. */
    curl_easy_setopt(curl, CURLOPT_QUICK_EXIT, 1L);
#endif
    return curl;
}

bool transfer_open(struct transfer *transfer) {
    transfer->curl = transfer_new_handle();
    transfer->multi = transfer_new_multi();
    return transfer->curl && transfer->multi;
}

void transfer_close(struct transfer *transfer) {
    curl_easy_cleanup(transfer->curl);
    curl_multi_cleanup(transfer->multi);
    *transfer = (struct transfer){0};
}

CURLcode transfer_perform(struct transfer *transfer, int stop) {
    struct curl_waitfd wakeup = {.fd = stop, .events = CURL_WAIT_POLLIN};
    int left = 1;
    if (curl_multi_add_handle(transfer->multi, transfer->curl) != CURLM_OK)
        return CURLE_OUT_OF_MEMORY;
    while (curl_multi_perform(transfer->multi, &left) == CURLM_OK && left > 0 && !wakeup.revents)
        curl_multi_poll(transfer->multi, &wakeup, 1, 1000, NULL);
    const CURLMsg *done = curl_multi_info_read(transfer->multi, &left);
    CURLcode result = done ? done->data.result : CURLE_ABORTED_BY_CALLBACK;
    curl_multi_remove_handle(transfer->multi, transfer->curl);
    return result;
}
