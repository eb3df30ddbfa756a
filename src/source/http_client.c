#include "source/http_client.h"

#include "source/http_url.h"
#include "transport/transfer.h"

#include <stdlib.h>

struct http_client {
    struct transfer transfer;
    struct curl_slist *headers;
    char fault[CURL_ERROR_SIZE];

    /* Of the request that is under way: */
    struct http_response *response;
    bool has_heard;
    bool is_cut_short; /* by the response, which knows why */
};

static size_t take_header(char *data, size_t size, size_t count, void *context) {
    struct http_client *client = context;
    client->has_heard = true;
    client->is_cut_short = !response_add_line(client->response, bytes_of(data, size * count));
    return client->is_cut_short ? 0 : size * count;
}

static size_t take_body(char *data, size_t size, size_t count, void *context) {
    struct http_client *client = context;
    client->is_cut_short = !response_add_body(client->response, bytes_of(data, size * count));
    return client->is_cut_short ? 0 : size * count;
}

void http_client_destroy(struct http_client *client) {
    transfer_close(&client->transfer);
    curl_slist_free_all(client->headers);
    free(client);
}

struct http_client *http_client_new(const struct source_settings *settings) {
    struct http_client *client = calloc(1, sizeof *client);
    if (!client)
        return NULL;
    bool whole = transfer_open(&client->transfer);
    for (size_t i = 0; whole && i < settings->headers.count; i++) {
        struct curl_slist *longer = curl_slist_append(client->headers, settings->headers.items[i]);
        whole = longer != NULL;
        client->headers = longer ? longer : client->headers;
    }
    CURL *curl = client->transfer.curl;
    if (!whole ||
        (settings->ca_file && (curl_easy_setopt(curl, CURLOPT_CAINFO, settings->ca_file) ||
                               curl_easy_setopt(curl, CURLOPT_CAPATH, NULL)))) {
        http_client_destroy(client);
        return NULL;
    }
    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, client->fault);
    curl_easy_setopt(curl, CURLOPT_TCP_KEEPALIVE, 1L);
    curl_easy_setopt(curl, CURLOPT_HTTP_CONTENT_DECODING, 0L);
    curl_easy_setopt(curl, CURLOPT_SUPPRESS_CONNECT_HEADERS, 1L); /* a proxy's, for a tunnel */
    curl_easy_setopt(curl, CURLOPT_HEADERFUNCTION, take_header);
    curl_easy_setopt(curl, CURLOPT_HEADERDATA, client);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, take_body);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, client);
    return client;
}

static CURLcode perform(struct http_client *client, const struct job *job,
                        const struct http_request *request, struct http_response *response) {
    CURL *curl = client->transfer.curl;
    response_free(response);
    *response =
        (struct http_response){.max_value = request->max_value, .requested_at = clock_now()};
    client->response = response;
    client->has_heard = client->is_cut_short = false;
    client->fault[0] = '\0';

    struct curl_slist *headers = request->has_source_headers ? client->headers : NULL;
    struct curl_slist with_condition = {.data = request->condition, .next = headers};
    bool is_conditional = request->condition && request->condition[0];
    curl_easy_setopt(curl, CURLOPT_HTTPHEADER, is_conditional ? &with_condition : headers);
    /* libcurl's timeout can end up to 1 ms early, and the job would not yet be over. */
    curl_easy_setopt(curl, CURLOPT_TIMEOUT_MS,
                     clock_poll_ms(job->deadline, response->requested_at) + 1L);
    CURLcode result = curl_easy_setopt(curl, CURLOPT_URL, request->url);
    if (result == CURLE_OK)
        result = transfer_perform(&client->transfer, job->stop);
    curl_easy_setopt(curl, CURLOPT_HTTPHEADER, NULL);
    return client->is_cut_short ? CURLE_OK : result;
}

static bool is_unreachable(CURLcode result) {
    return result == CURLE_COULDNT_CONNECT || result == CURLE_COULDNT_RESOLVE_HOST ||
           result == CURLE_COULDNT_RESOLVE_PROXY || result == CURLE_SSL_CONNECT_ERROR ||
           result == CURLE_PEER_FAILED_VERIFICATION;
}

static bool is_over(CURLcode result) {
    return result == CURLE_OPERATION_TIMEDOUT || result == CURLE_ABORTED_BY_CALLBACK;
}

/* A server may close an idle connection just as a request goes out on it, in silence or with a 408.
 * libcurl sends the request again after silence, but gives up every sixth time: it counts such
 * retries over the life of the handle, not for each request. */
static bool met_closing_connection(const struct http_client *client, CURLcode result) {
    long opened = 0;
    curl_easy_getinfo(client->transfer.curl, CURLINFO_NUM_CONNECTS, &opened);
    if (opened > 0 || is_over(result) || is_unreachable(result))
        return false;
    return client->has_heard ? client->response->code == 408 : result != CURLE_OK;
}

/* libcurl quotes a proxy's URL that it cannot use, with the password. */
static const char *fault_of(const struct http_client *client, CURLcode result) {
    if (strcasestr(client->fault, "unsupported proxy"))
        return "the proxy's URL in the environment is malformed or not supported";
    return client->fault[0] ? client->fault : curl_easy_strerror(result);
}

static covey_status explain(const struct http_client *client, CURLcode result, covey_error *error) {
    if (is_over(result))
        return FAIL(error, COVEY_TIMEOUT, "the server had not answered");
    if (result == CURLE_OUT_OF_MEMORY)
        return FAIL_MEMORY(error);
    return FAIL(error, is_unreachable(result) ? COVEY_UNAVAILABLE : COVEY_SOURCE_ERROR, "%s",
                fault_of(client, result));
}

covey_status http_client_get(struct http_client *client, const struct job *job,
                             const struct http_request *request, struct http_response *response,
                             covey_error *error) {
    CURLcode result = perform(client, job, request, response);
    if (met_closing_connection(client, result)) {
        curl_easy_setopt(client->transfer.curl, CURLOPT_FRESH_CONNECT, 1L);
        result = perform(client, job, request, response);
        curl_easy_setopt(client->transfer.curl, CURLOPT_FRESH_CONNECT, 0L);
    }
    response_stamp(response);
    return result == CURLE_OK ? response_finish(response, error) : explain(client, result, error);
}

const char *http_client_location(struct http_client *client) {
    const char *url = NULL;
    curl_easy_getinfo(client->transfer.curl, CURLINFO_REDIRECT_URL, &url);
    return url;
}

/* Without TLS there is no tunnel, so a connection only shows that the proxy is there. */
static bool has_stopped_at_proxy(CURL *curl, const char *url) {
    long port = 0;
    curl_easy_getinfo(curl, CURLINFO_PRIMARY_PORT, &port);
    return starts_with(url, "http://") && port != http_port_of(url);
}

static covey_status probe(struct http_client *client, const struct job *job, const char *url,
                          covey_error *error) {
    CURL *curl = client->transfer.curl;
    const struct http_request request = {.url = url};
    struct http_response response = {0};
    curl_easy_setopt(curl, CURLOPT_CONNECT_ONLY, 1L);
    CURLcode result = perform(client, job, &request, &response);
    if (result == CURLE_OK && has_stopped_at_proxy(curl, url)) {
        curl_easy_setopt(curl, CURLOPT_CONNECT_ONLY, 0L);
        result = curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, "OPTIONS");
        if (result == CURLE_OK)
            result = perform(client, job, &request, &response);
    }
    int code = response.code;
    response_free(&response);
    if (result != CURLE_OK)
        return FAIL(error, COVEY_UNAVAILABLE, "%s", fault_of(client, result));
    if (code == 407 || (code >= 502 && code <= 504))
        return FAIL(error, COVEY_UNAVAILABLE, "the proxy answered %d", code);
    return COVEY_OK;
}

covey_status http_probe(const struct job *job, covey_error *error) {
    struct buffer url = {0};
    http_root_url(&url, job->settings->url);
    struct http_client *client = http_client_new(job->settings);
    covey_status status =
        client && !url.failed ? probe(client, job, url.data, error) : FAIL_MEMORY(error);
    if (client)
        http_client_destroy(client);
    buffer_free(&url);
    return status;
}
