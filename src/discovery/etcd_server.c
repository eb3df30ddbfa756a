#ifdef COVEY_WITH_CURL

#include "discovery/etcd_server.h"

#include "wire/endpoint.h"

#define LARGEST_REPLY (16 * MIB)

static bool contains(const struct buffer *reply, const char *text) {
    return reply->size && memmem(reply->data, reply->size, text, strlen(text));
}

/* A watch's reply never ends. Its first line confirms or cancels it, and later lines are events. */
static bool watch_is_over(struct etcd_server *server) {
    const struct buffer *reply = &server->reply;
    const char *line_end = reply->size ? memchr(reply->data, '\n', reply->size) : NULL;
    if (!line_end)
        return false;
    cJSON *line = cJSON_ParseWithLength(reply->data, (size_t)(line_end - reply->data));
    const cJSON *result = cJSON_GetObjectItem(line, "result");
    server->is_watching = cJSON_IsTrue(cJSON_GetObjectItem(result, "created")) &&
                          !cJSON_IsTrue(cJSON_GetObjectItem(result, "canceled"));
    cJSON_Delete(line);
    return !server->is_watching || line_end + 1 < reply->data + reply->size;
}

static size_t receive(char *data, size_t size, size_t count, void *context) {
    struct etcd_server *server = context;
    buffer_append(&server->reply, data, size * count);
    bool is_over = server->reply.failed || server->reply.size > LARGEST_REPLY ||
                   (server->request.is_watch && watch_is_over(server));
    return is_over ? 0 : size * count;
}

/* libcurl reads the files for each new connection. With its caches off, a renewed certificate
 * needs no restart. */
static bool use_tls_files(CURL *curl, const struct discovery_config *config) {
    if (config->ca_file) {
        if (curl_easy_setopt(curl, CURLOPT_CAINFO, config->ca_file))
            return false;
        curl_easy_setopt(curl, CURLOPT_CAPATH, NULL);
#if CURL_AT_LEAST_VERSION(7, 87, 0)
        curl_easy_setopt(curl, CURLOPT_CA_CACHE_TIMEOUT, 0L);
#endif
    }
    /* Given no pass phrase, OpenSSL would ask the terminal for that of an encrypted key. */
    return !config->tls_cert || (!curl_easy_setopt(curl, CURLOPT_SSLCERT, config->tls_cert) &&
                                 !curl_easy_setopt(curl, CURLOPT_SSLKEY, config->tls_key) &&
                                 !curl_easy_setopt(curl, CURLOPT_KEYPASSWD, "") &&
                                 !curl_easy_setopt(curl, CURLOPT_SSL_SESSIONID_CACHE, 0L));
}

covey_status etcd_server_open(struct etcd_server *server, CURLM *multi, const char *url,
                              const struct discovery_config *config, covey_error *error) {
    CURL *curl = transfer_new_handle();
    *server = (struct etcd_server){.config = config, .url = url, .multi = multi, .curl = curl};
    if (!curl)
        return FAIL_MEMORY(error);
    if (!use_tls_files(curl, config))
        return FAIL(error, COVEY_UNAVAILABLE, "libcurl cannot take the TLS files for etcd");
    /* HTTP/2 would keep a silent connection when a request on it is given up. */
    curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, server->curl_fault);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, receive);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, server);
    return COVEY_OK;
}

void etcd_server_close(struct etcd_server *server) {
    curl_easy_cleanup(server->curl);
    buffer_free(&server->reply);
    cJSON_Delete(server->json);
}

bool etcd_server_begin(struct etcd_server *server, const struct etcd_request *request,
                       const struct curl_slist *headers) {
    cJSON_Delete(server->json);
    server->answer = server->json = NULL;
    server->has_answered = server->is_watching = false;
    server->curl_fault[0] = '\0';
    server->request = *request;
    buffer_reset(&server->reply);

    struct buffer url = {0};
    const char *slash = server->url[strlen(server->url) - 1] == '/' ? "" : "/";
    buffer_print(&url, "%s%sv3/%s", server->url, slash, request->path);
    curl_easy_setopt(server->curl, CURLOPT_HTTPHEADER, headers);
    curl_easy_setopt(server->curl, CURLOPT_POSTFIELDS, request->body->data);
    /* A watch ends by closing its connection. The calls keep theirs, and so need no name server. */
    curl_easy_setopt(server->curl, CURLOPT_FRESH_CONNECT, (long)request->is_watch);
    server->is_open = !url.failed && !request->body->failed &&
                      curl_easy_setopt(server->curl, CURLOPT_URL, url.data) == CURLE_OK &&
                      curl_multi_add_handle(server->multi, server->curl) == CURLM_OK;
    buffer_free(&url);
    if (!server->is_open)
        (void)FAIL_MEMORY(&server->fault);
    return server->is_open;
}

/* Why a server might end the connection. With TLS 1.3 it judges the client's certificate after the
 * handshake, and a reset may overtake the alert that says so. */
static const char *suspected_mistake(const struct etcd_server *server) {
    if (starts_with(server->url, "http://"))
        return "needs https";
    return server->config->tls_cert ? "does not accept tls_cert" : "needs tls_cert and tls_key";
}

static void explain_transfer(struct etcd_server *server, CURLcode result) {
    const char *cause = server->curl_fault[0] ? server->curl_fault : curl_easy_strerror(result);
    covey_error *fault = &server->fault;
    if (result == CURLE_OPERATION_TIMEDOUT)
        error_format(fault, COVEY_UNAVAILABLE, "does not answer");
    else if (result == CURLE_COULDNT_CONNECT)
        error_format(fault, COVEY_UNAVAILABLE, "cannot be connected to");
    else if (result == CURLE_PEER_FAILED_VERIFICATION)
        error_format(fault, COVEY_DENIED, "has a certificate that %s (%s)",
                     server->config->ca_file ? "does not fit ca_file or the URL"
                                             : "needs ca_file or does not fit the URL",
                     cause);
    else if (result == CURLE_SSL_CERTPROBLEM || result == CURLE_SSL_CACERT_BADFILE)
        error_format(fault, COVEY_DENIED, "cannot be called with these TLS files (%s)", cause);
    else if (strstr(cause, "alert") && (strstr(cause, "certificate") || strstr(cause, " ca")))
        error_format(fault, COVEY_DENIED, "%s (%s)", suspected_mistake(server), cause);
    else if (result == CURLE_GOT_NOTHING || result == CURLE_RECV_ERROR ||
             result == CURLE_SEND_ERROR)
        error_format(fault, COVEY_UNAVAILABLE, "closed the connection; perhaps it %s",
                     suspected_mistake(server));
    else if (result == CURLE_SSL_CONNECT_ERROR)
        error_format(fault, COVEY_UNAVAILABLE, "failed the TLS handshake (%s)", cause);
    else
        error_format(fault, COVEY_UNAVAILABLE, "cannot be reached (%s)", cause);
}

/* What to do about etcd's refusals that come from a mistake in the config. */
static const char *advice_for(const char *message) {
    if (strstr(message, "user name is empty"))
        return " (set user and password)";
    if (strstr(message, "permission denied"))
        return " (the user needs readwrite on the prefix)";
    return "";
}

/* A streaming call, such as a renewal, wraps its answer in "result" and its message in "error". */
static void read_reply(struct etcd_server *server) {
    long code = 0;
    curl_easy_getinfo(server->curl, CURLINFO_RESPONSE_CODE, &code);
    const cJSON *json = server->json =
        cJSON_ParseWithLength(server->reply.data, server->reply.size);
    const cJSON *result = cJSON_GetObjectItem(json, "result");
    const cJSON *error = cJSON_GetObjectItem(json, "error");
    const cJSON *answer = result ? result : json;
    const char *message =
        cJSON_GetStringValue(cJSON_GetObjectItem(cJSON_IsObject(error) ? error : json, "message"));
    if (code == 200 && cJSON_HasObjectItem(answer, "header")) {
        server->has_answered = true;
        server->answer = answer;
        server->fault.status = COVEY_OK;
    } else if (message && starts_with(message, "etcdserver: ")) {
        server->has_answered = code >= 400 && code < 500;
        error_format(&server->fault, server->has_answered ? COVEY_DENIED : COVEY_UNAVAILABLE,
                     "refused %s: %s%s", server->request.path, message, advice_for(message));
    } else if (contains(&server->reply, "CommonName")) {
        error_format(&server->fault, COVEY_DENIED,
                     "has users, so its JSON gateway needs a tls_cert with no common name (CN)");
    } else {
        error_format(&server->fault, COVEY_UNAVAILABLE,
                     "gave HTTP %ld to %s, and not an answer of etcd's v3 JSON gateway", code,
                     server->request.path);
    }
}

void etcd_server_end(struct etcd_server *server, CURLcode result) {
    if (!server->is_open)
        return;
    server->is_open = false;
    if (result == CURLE_OK)
        read_reply(server);
    else
        explain_transfer(server, result);
    curl_multi_remove_handle(server->multi, server->curl);
    if (server->fault.status == COVEY_OK)
        return;
    struct address address;
    url_split(server->url, &address);
    error_format(&server->fault, server->fault.status,
                 strchr(address.host, ':') ? "[%s]:%u %s" : "%s:%u %s", address.host, address.port,
                 server->fault.message);
}

#endif
