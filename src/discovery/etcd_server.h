/* One server of an etcd cluster: its TLS, a request to it, and what the reply means. Messages name
 * its host and port, and never the rest of its URL or what was sent.
 *
 * Private to src/discovery. */
#ifndef COVEY_DISCOVERY_ETCD_SERVER_H
#define COVEY_DISCOVERY_ETCD_SERVER_H

#include "base/buffer.h"
#include "discovery/settings.h"
#include "transport/transfer.h"

#include <cjson/cJSON.h>

struct etcd_request {
    const char *path; /* under /v3/ */
    const struct buffer *body;
    bool is_watch;
};

/* etcd_server.c writes every field. */
struct etcd_server {
    const struct discovery_config *config;
    const char *url;
    CURLM *multi;
    CURL *curl;
    struct etcd_request request;
    bool is_open;
    struct buffer reply;
    cJSON *json;
    char curl_fault[CURL_ERROR_SIZE];

    /* The outcome of the last request, once it has ended: */
    bool has_answered;   /* for the whole cluster, so no other server need be asked */
    const cJSON *answer; /* NULL if there is a fault */
    covey_error fault;
    bool is_watching; /* it had confirmed the watch */
};

/* Either way, etcd_server_close cleans up; it also takes a zeroed server. */
covey_status etcd_server_open(struct etcd_server *server, CURLM *multi, const char *url,
                              const struct discovery_config *config, covey_error *error);
void etcd_server_close(struct etcd_server *server);

/* Adds a request to the multi handle, which the caller drives. The arguments must last until it has
 * ended. False if it has failed already. A watch ends by itself at its first event. */
bool etcd_server_begin(struct etcd_server *server, const struct etcd_request *request,
                       const struct curl_slist *headers);

/* Ends the request with libcurl's result, if it is still open. */
void etcd_server_end(struct etcd_server *server, CURLcode result);

#endif
