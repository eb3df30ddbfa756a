/* An HTTP service, through libcurl. Each thread keeps its own connections. No message shows the
 * URL, which may hold a secret. */
#include "source/kind.h"

#include "source/http_rules.h"
#include "transport/transfer.h"

#include <stdlib.h>
#include <unistd.h>

/* The body of a failure is read this far, so that its connection can be used again. */
#define LONGEST_ERROR_BODY (64 * KIB)

struct connection {
    struct transfer transfer;
    struct curl_slist *headers;
    struct buffer url;
    char fault[CURL_ERROR_SIZE];

    size_t max_value;
    long code;
    struct freshness freshness;
    struct buffer body;
    bool cut_off;
};

static bool is_value(long code) {
    return code == 200 || code == 203 || code == 204;
}

static size_t take_header(char *data, size_t size, size_t count, void *context) {
    struct connection *connection = context;
    if (size * count >= 5 && memcmp(data, "HTTP/", 5) == 0) /* an interim response came before */
        connection->freshness = (struct freshness){0};
    freshness_read(&connection->freshness, bytes_of(data, size * count));
    return size * count;
}

static size_t take_body(char *data, size_t size, size_t count, void *context) {
    struct connection *connection = context;
    curl_off_t declared = -1;
    curl_easy_getinfo(connection->transfer.curl, CURLINFO_RESPONSE_CODE, &connection->code);
    curl_easy_getinfo(connection->transfer.curl, CURLINFO_CONTENT_LENGTH_DOWNLOAD_T, &declared);
    size_t most = is_value(connection->code) ? connection->max_value : LONGEST_ERROR_BODY;
    buffer_append(&connection->body, data, size * count);
    connection->cut_off = connection->body.size > most || declared > (curl_off_t)most;
    return connection->cut_off || connection->body.failed ? 0 : size * count;
}

static void disconnect(void *context) {
    struct connection *connection = context;
    transfer_close(&connection->transfer);
    curl_slist_free_all(connection->headers);
    buffer_free(&connection->url);
    free(connection);
}

static struct connection *connection_new(const struct source_settings *settings) {
    struct connection *connection = calloc(1, sizeof *connection);
    if (!connection)
        return NULL;
    bool whole = transfer_open(&connection->transfer);
    for (size_t i = 0; whole && i < settings->headers.count; i++) {
        struct curl_slist *longer =
            curl_slist_append(connection->headers, settings->headers.items[i]);
        whole = longer != NULL;
        connection->headers = longer ? longer : connection->headers;
    }
    CURL *curl = connection->transfer.curl;
    if (!whole ||
        (settings->ca_file && (curl_easy_setopt(curl, CURLOPT_CAINFO, settings->ca_file) ||
                               curl_easy_setopt(curl, CURLOPT_CAPATH, NULL)))) {
        disconnect(connection);
        return NULL;
    }
    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, connection->fault);
    curl_easy_setopt(curl, CURLOPT_TCP_KEEPALIVE, 1L);
    curl_easy_setopt(curl, CURLOPT_HEADERFUNCTION, take_header);
    curl_easy_setopt(curl, CURLOPT_HEADERDATA, connection);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, take_body);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, connection);
    return connection;
}

static bool same_part(CURLU *a, CURLU *b, CURLUPart part) {
    char *first = NULL;
    char *second = NULL;
    bool same = curl_url_get(a, part, &first, CURLU_DEFAULT_PORT) == CURLUE_OK &&
                curl_url_get(b, part, &second, CURLU_DEFAULT_PORT) == CURLUE_OK &&
                strcasecmp(first, second) == 0;
    curl_free(first);
    curl_free(second);
    return same;
}

static bool same_origin(const char *first, const char *second) {
    CURLU *a = curl_url();
    CURLU *b = curl_url();
    bool same = a && b && curl_url_set(a, CURLUPART_URL, first, 0) == CURLUE_OK &&
                curl_url_set(b, CURLUPART_URL, second, 0) == CURLUE_OK &&
                same_part(a, b, CURLUPART_SCHEME) && same_part(a, b, CURLUPART_HOST) &&
                same_part(a, b, CURLUPART_PORT);
    curl_url_cleanup(a);
    curl_url_cleanup(b);
    return same;
}

static CURLcode request(const struct job *job, struct connection *connection, bool with_headers) {
    CURL *curl = connection->transfer.curl;
    connection->fault[0] = '\0';
    connection->cut_off = false;
    buffer_reset(&connection->body);
    curl_easy_setopt(curl, CURLOPT_HTTPHEADER, with_headers ? connection->headers : NULL);
    curl_easy_setopt(curl, CURLOPT_TIMEOUT_MS,
                     (long)GREATER(clock_poll_ms(job->deadline, clock_now()), 1));
    CURLcode result = curl_easy_setopt(curl, CURLOPT_URL, connection->url.data);
    if (result == CURLE_OK)
        result = transfer_perform(&connection->transfer, job->stop);
    curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, &connection->code);
    return connection->cut_off ? CURLE_OK : result;
}

/* Redirects are followed here because libcurl would send the source's headers to any host. */
static CURLcode follow(const struct job *job, struct connection *connection, CURLcode result) {
    bool is_same_origin = true;
    for (unsigned hop = 0; hop < job->settings->redirects && result == CURLE_OK; hop++) {
        const char *next = NULL;
        curl_easy_getinfo(connection->transfer.curl, CURLINFO_REDIRECT_URL, &next);
        bool is_plain = strncasecmp(connection->url.data, "http://", 7) == 0;
        if (!next || (strncasecmp(next, "https://", 8) != 0 &&
                      (!is_plain || strncasecmp(next, "http://", 7) != 0)))
            break;
        is_same_origin = is_same_origin && same_origin(connection->url.data, next);
        buffer_reset(&connection->url);
        buffer_print(&connection->url, "%s", next);
        result =
            connection->url.failed ? CURLE_OUT_OF_MEMORY : request(job, connection, is_same_origin);
    }
    return result;
}

static void fail_with_response(const struct job *job, const struct connection *connection) {
    covey_load *load = job->loads[0];
    long code = connection->code;
    covey_bytes body = buffer_bytes(&connection->body);
    if (code >= 300 && code < 400)
        load_fail(load, COVEY_SOURCE_ERROR,
                  "the server answered %ld, a redirect that is not followed (redirects: %u)", code,
                  job->settings->redirects);
    else if (body.size == 0 || code == 401 || http_echoes_secret(job->settings, body))
        load_fail(load, COVEY_SOURCE_ERROR, "the server answered %ld", code);
    else
        load_fail(load, COVEY_SOURCE_ERROR, "the server answered %ld: %s", code, quote(body).text);
}

static void answer(const struct job *job, const struct connection *connection) {
    covey_load *load = job->loads[0];
    freshness_apply(&connection->freshness, load);
    if (is_value(connection->code) && connection->cut_off)
        load_fail(load, COVEY_TOO_LARGE, "the body has more than max_value, %zu bytes",
                  load->max_value);
    else if (is_value(connection->code))
        covey_load_give(load, buffer_bytes(&connection->body));
    else if (connection->code != 404 && connection->code != 410)
        fail_with_response(job, connection);
}

static covey_status explain(const struct connection *connection, CURLcode result,
                            covey_error *error) {
    if (result == CURLE_OPERATION_TIMEDOUT || result == CURLE_ABORTED_BY_CALLBACK)
        return FAIL(error, COVEY_TIMEOUT, "the server had not answered");
    if (result == CURLE_OUT_OF_MEMORY || connection->body.failed)
        return FAIL_MEMORY(error);
    return FAIL(error, COVEY_SOURCE_ERROR, "%s",
                connection->fault[0] ? connection->fault : curl_easy_strerror(result));
}

static covey_status fetch(const struct job *job, struct connection *connection,
                          covey_error *error) {
    CURLcode result = request(job, connection, true);
    bool is_down = result == CURLE_COULDNT_CONNECT || result == CURLE_COULDNT_RESOLVE_HOST ||
                   result == CURLE_SSL_CONNECT_ERROR || result == CURLE_PEER_FAILED_VERIFICATION;
    if (is_down)
        explain(connection, result, error);
    if (is_down || result == CURLE_OK)
        backoff_report(job->backoff, is_down ? error : NULL);
    result = follow(job, connection, result);
    if (result != CURLE_OK)
        return explain(connection, result, error);
    answer(job, connection);
    return COVEY_OK;
}

static void load(const struct job *job, void **slot) {
    if (!*slot)
        *slot = connection_new(job->settings);
    struct connection *connection = *slot;
    if (!connection) {
        job_fail(job, COVEY_OVERLOADED, "out of memory");
        return;
    }
    covey_error error;
    connection->max_value = job->loads[0]->max_value;
    if (http_fill_template(&connection->url, job->settings->url, job->loads[0]->key, &error) ||
        backoff_admit(job->backoff, &error) || fetch(job, connection, &error))
        job_fail_with(job, &error);
    buffer_free(&connection->body);
}

/* No request is made: there is no key that is known to be harmless. */
static covey_status check(const struct source_check *check, covey_error *error) {
    const struct source_settings *settings = check->job.settings;
    if (settings->ca_file && access(settings->ca_file, R_OK) != 0)
        return FAIL(error, COVEY_BAD_REQUEST, "cannot read ca_file: %m");
    struct buffer url = {0};
    covey_status status = http_check_template(settings->url, error);
    if (status == COVEY_OK)
        status = http_fill_template(&url, settings->url, covey_text("key"), error);
    if (status == COVEY_OK && !same_origin(url.data, url.data))
        status = FAIL(error, COVEY_BAD_REQUEST, "url is malformed");
    buffer_free(&url);
    return status;
}

const struct source_kind http_kind = {
    .name = "http",
    .check = check,
    .load = load,
    .disconnect = disconnect,
};
