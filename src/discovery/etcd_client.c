/* A call goes to the server that answered last. If that fails, or is silent for HEDGE_DELAY, the
 * next is asked as well, and the first answer wins. So a silent server costs a fraction of a second
 * once, and a slow one is never given up in vain. */
#include "discovery/etcd_client.h"

#ifdef COVEY_WITH_CURL

#include "discovery/etcd_server.h"
#include "wire/json.h"

#include <stdlib.h>

#define HEDGE_DELAY (200 * MILLISECOND)

struct etcd_client {
    const struct discovery_config *config;
    int stop;
    CURLM *multi;
    struct curl_slist *headers;
    bool logged_in;
    size_t current; /* the server that answered last */
    size_t count;
    struct etcd_server servers[];
};

/* `token` may be NULL. False when out of memory. */
static bool set_headers(struct etcd_client *client, const char *token) {
    struct buffer line = {0};
    /* A server that is cut off from its leader then fails at once, where it would hang. */
    struct curl_slist *headers = curl_slist_append(NULL, "Grpc-Metadata-Hasleader: true");
    if (token)
        buffer_print(&line, "Authorization: %s", token);
    bool complete = headers && !line.failed && (!token || curl_slist_append(headers, line.data));
    buffer_free(&line);
    curl_slist_free_all(complete ? client->headers : headers);
    if (complete)
        client->headers = headers;
    return complete;
}

/* Moves the open requests on, and gives a server whose request has ended. NULL if `until` has come
 * first, and then `*stopped` says whether to give up. */
static struct etcd_server *await_end(struct etcd_client *client, micros until, bool *stopped) {
    struct curl_waitfd wakeup = {.fd = client->stop, .events = CURL_WAIT_POLLIN};
    for (int ignored;;) {
        *stopped = wakeup.revents || curl_multi_perform(client->multi, &ignored) != CURLM_OK;
        const CURLMsg *done = *stopped ? NULL : curl_multi_info_read(client->multi, &ignored);
        for (size_t i = 0; done && i < client->count; i++) {
            if (client->servers[i].curl == done->easy_handle) {
                etcd_server_end(&client->servers[i], done->data.result);
                return &client->servers[i];
            }
        }
        if (*stopped || clock_now() >= until)
            return NULL;
        curl_multi_poll(client->multi, &wakeup, client->stop >= 0,
                        clock_poll_ms(until, clock_now()), NULL);
    }
}

static struct etcd_server *nth_server(struct etcd_client *client, size_t n) {
    return &client->servers[(client->current + n) % client->count];
}

static covey_status fail_unanswered(struct etcd_client *client, size_t asked, covey_error *error) {
    covey_error all = {0};
    bool denied = true;
    for (size_t i = 0; i < asked; i++) {
        const covey_error *fault = &nth_server(client, i)->fault;
        denied &= fault->status == COVEY_DENIED;
        error_format(&all, COVEY_OK, "%s%s%s", all.message, i ? "; " : "", fault->message);
    }
    return FAIL(error, denied ? COVEY_DENIED : COVEY_UNAVAILABLE, "%s", all.message);
}

static covey_status post(struct etcd_client *client, const struct etcd_request *request,
                         micros deadline, covey_error *error) {
    const struct etcd_server *winner = NULL;
    micros delay = LESSER(HEDGE_DELAY, ETCD_TIMEOUT / (micros)client->count);
    size_t asked = 0;
    size_t open = 0;
    bool stopped = false;
    do {
        if (asked < client->count)
            open += etcd_server_begin(nth_server(client, asked++), request, client->headers);
        micros until = asked < client->count ? LESSER(clock_now() + delay, deadline) : deadline;
        const struct etcd_server *ended = open ? await_end(client, until, &stopped) : NULL;
        open -= ended != NULL;
        winner = ended && ended->has_answered ? ended : NULL;
    } while (!winner && !stopped && clock_now() < deadline && (open || asked < client->count));
    for (size_t i = 0; i < asked; i++)
        etcd_server_end(nth_server(client, i), CURLE_OPERATION_TIMEDOUT);
    if (!winner)
        return fail_unanswered(client, asked, error);
    client->current = (size_t)(winner - client->servers);
    return winner->fault.status ? FAIL(error, winner->fault.status, "%s", winner->fault.message)
                                : COVEY_OK;
}

static covey_status log_in(struct etcd_client *client, micros deadline, covey_error *error) {
    struct buffer body = {0};
    covey_error fault;
    buffer_print(&body, "{\"name\":");
    json_put_string(&body, covey_text(client->config->user));
    buffer_print(&body, ",\"password\":");
    json_put_string(&body, covey_text(client->config->password));
    buffer_print(&body, "}");
    struct etcd_request request = {.path = "auth/authenticate", .body = &body};
    covey_status status =
        set_headers(client, NULL) ? post(client, &request, deadline, &fault) : FAIL_MEMORY(&fault);
    buffer_free(&body);
    const cJSON *answer = status == COVEY_OK ? nth_server(client, 0)->answer : NULL;
    if (!set_headers(client, cJSON_GetStringValue(cJSON_GetObjectItem(answer, "token"))))
        status = FAIL_MEMORY(&fault);
    /* Nodes may be given their user before etcd starts to ask for one. */
    client->logged_in =
        status == COVEY_OK || strstr(fault.message, "authentication is not enabled");
    return client->logged_in ? COVEY_OK : FAIL(error, status, "%s", fault.message);
}

covey_status etcd_call(struct etcd_client *client, const char *path, const struct buffer *request,
                       micros timeout, const cJSON **answer, covey_error *error) {
    struct etcd_request call = {.path = path, .body = request};
    micros deadline = clock_now() + timeout;
    covey_error fault;
    bool may_log_in = client->config->user != NULL;
    covey_status status =
        may_log_in && !client->logged_in ? COVEY_DENIED : post(client, &call, deadline, &fault);
    /* A token expires, and is also void after etcd restarts or its users change. Each of those has
     * its own error, so any refusal is worth a new token. */
    if (status == COVEY_DENIED && may_log_in &&
        (status = log_in(client, deadline, &fault)) == COVEY_OK)
        status = post(client, &call, deadline, &fault);
    *answer = status == COVEY_OK ? nth_server(client, 0)->answer : NULL;
    return status == COVEY_OK ? status : FAIL(error, status, "%s", fault.message);
}

bool etcd_watch(struct etcd_client *client, const struct buffer *request, micros deadline) {
    struct etcd_server *server = nth_server(client, 0);
    struct etcd_request watch = {.path = "watch", .body = request, .is_watch = true};
    bool stopped;
    if (!etcd_server_begin(server, &watch, client->headers))
        return false;
    await_end(client, deadline, &stopped);
    etcd_server_end(server, CURLE_OPERATION_TIMEDOUT);
    return server->is_watching;
}

covey_status etcd_client_new(const struct discovery_config *config, int stop,
                             struct etcd_client **client, covey_error *error) {
    size_t count = config->etcd.count;
    struct etcd_client *made = *client = calloc(1, sizeof *made + count * sizeof *made->servers);
    if (!made)
        return FAIL_MEMORY(error);
    *made = (struct etcd_client){.config = config, .stop = stop, .count = count};
    made->multi = transfer_new_multi();
    covey_status status = made->multi && set_headers(made, NULL) ? COVEY_OK : FAIL_MEMORY(error);
    for (size_t i = 0; i < count && status == COVEY_OK; i++)
        status =
            etcd_server_open(&made->servers[i], made->multi, config->etcd.items[i], config, error);
    return status;
}

void etcd_client_destroy(struct etcd_client *client) {
    if (!client)
        return;
    for (size_t i = 0; i < client->count; i++)
        etcd_server_close(&client->servers[i]);
    curl_multi_cleanup(client->multi);
    curl_slist_free_all(client->headers);
    free(client);
}

#else

#define NO_CURL "etcd needs libcurl, and this build is without it"

covey_status etcd_client_new(const struct discovery_config *config, int stop,
                             struct etcd_client **client, covey_error *error) {
    (void)config, (void)stop;
    *client = NULL;
    return FAIL(error, COVEY_BAD_REQUEST, NO_CURL);
}

void etcd_client_destroy(struct etcd_client *client) {
    (void)client;
}

covey_status etcd_call(struct etcd_client *client, const char *path, const struct buffer *request,
                       micros timeout, const cJSON **answer, covey_error *error) {
    (void)client, (void)path, (void)request, (void)timeout;
    *answer = NULL;
    return FAIL(error, COVEY_BAD_REQUEST, NO_CURL);
}

bool etcd_watch(struct etcd_client *client, const struct buffer *request, micros deadline) {
    (void)client, (void)request, (void)deadline;
    return false;
}

#endif
