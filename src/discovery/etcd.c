#include "discovery/etcd.h"

#ifdef COVEY_WITH_CURL

#include "base/base64.h"
#include "base/names.h"
#include "base/thread.h"
#include "transport/transfer.h"
#include "wire/endpoint.h"

#include <cjson/cJSON.h>
#include <inttypes.h>
#include <stdlib.h>

#define REQUEST_TIMEOUT (2 * SECOND)
#define LARGEST_ANSWER (16 * MIB)

struct etcd {
    const struct discovery_settings *settings;
    int stop_wakeup;
    struct transfer transfer;
    struct buffer range; /* the JSON fields that select the prefix */
    struct buffer request;
    struct buffer answer;
    bool watching;
    int64_t lease; /* 0 while it has none */
    int64_t revision;
};

static size_t receive(char *data, size_t size, size_t count, void *context) {
    struct etcd *etcd = context;
    buffer_append(&etcd->answer, data, size * count);
    /* A watch response never ends. Its first line confirms the watch, and later lines are
     * events. */
    const char *line_end = memchr(etcd->answer.data, '\n', etcd->answer.size);
    bool has_events =
        etcd->watching && line_end && line_end + 1 < etcd->answer.data + etcd->answer.size;
    return etcd->answer.failed || etcd->answer.size > LARGEST_ANSWER || has_events ? 0
                                                                                   : size * count;
}

/* Posts `etcd->request` and empties it. */
static CURLcode post(struct etcd *etcd, const char *path, micros timeout) {
    const char *base = etcd->settings->etcd;
    struct buffer url = {0};
    buffer_print(&url, "%s%sv3/%s", base, base[strlen(base) - 1] == '/' ? "" : "/", path);
    buffer_reset(&etcd->answer);
    CURLcode result = CURLE_OUT_OF_MEMORY;
    if (!url.failed && !etcd->request.failed && buffer_reserve(&etcd->answer, 1)) {
        curl_easy_setopt(etcd->transfer.curl, CURLOPT_URL, url.data);
        curl_easy_setopt(etcd->transfer.curl, CURLOPT_POSTFIELDS, etcd->request.data);
        curl_easy_setopt(etcd->transfer.curl, CURLOPT_TIMEOUT_MS, (long)(timeout / MILLISECOND));
        result = transfer_perform(&etcd->transfer, etcd->stop_wakeup);
    }
    buffer_free(&url);
    buffer_reset(&etcd->request);
    return result;
}

/* The answer is the caller's to delete. */
static covey_status call(struct etcd *etcd, const char *path, cJSON **answer, covey_error *error) {
    long code = 0;
    *answer = NULL;
    CURLcode result = post(etcd, path, REQUEST_TIMEOUT);
    if (result != CURLE_OK)
        return FAIL(error, COVEY_UNAVAILABLE, "%s", curl_easy_strerror(result));
    curl_easy_getinfo(etcd->transfer.curl, CURLINFO_RESPONSE_CODE, &code);
    *answer = code == 200 ? cJSON_ParseWithLength(etcd->answer.data, etcd->answer.size) : NULL;
    if (cJSON_IsObject(*answer) && !cJSON_HasObjectItem(*answer, "error"))
        return COVEY_OK;
    return FAIL(error, COVEY_UNAVAILABLE, "%s answered %ld %s", path, code,
                quote(buffer_bytes(&etcd->answer)).text);
}

/* The gateway writes 64-bit numbers as strings, and leaves out those that are 0. */
static int64_t number_in(const cJSON *object, const char *name) {
    const char *text = cJSON_GetStringValue(cJSON_GetObjectItemCaseSensitive(object, name));
    return text ? strtoll(text, NULL, 10) : 0;
}

static covey_status renew(struct etcd *etcd, covey_error *error) {
    cJSON *answer;
    buffer_print(&etcd->request, "{\"ID\":\"%" PRId64 "\"}", etcd->lease);
    covey_status status = call(etcd, "lease/keepalive", &answer, error);
    if (status == COVEY_OK && number_in(cJSON_GetObjectItem(answer, "result"), "TTL") <= 0)
        etcd->lease = 0;
    cJSON_Delete(answer);
    return status;
}

static covey_status take_lease(struct etcd *etcd, covey_error *error) {
    cJSON *answer;
    buffer_print(&etcd->request, "{\"TTL\":%" PRId64 "}",
                 (etcd->settings->lease + SECOND - 1) / SECOND);
    covey_status status = call(etcd, "lease/grant", &answer, error);
    etcd->lease = number_in(answer, "ID");
    cJSON_Delete(answer);
    return status;
}

static covey_status put_self(struct etcd *etcd, covey_error *error) {
    struct buffer key = {0};
    cJSON *answer;
    buffer_print(&key, "%s%s", etcd->settings->prefix, etcd->settings->self);
    buffer_print(&etcd->request, "{\"key\":\"");
    base64_encode(&etcd->request, buffer_bytes(&key));
    buffer_print(&etcd->request, "\",\"value\":\"");
    base64_encode(&etcd->request, covey_text(etcd->settings->self));
    buffer_print(&etcd->request, "\",\"lease\":\"%" PRId64 "\"}", etcd->lease);
    etcd->request.failed |= key.failed;
    buffer_free(&key);
    covey_status status = call(etcd, "kv/put", &answer, error);
    cJSON_Delete(answer);
    return status;
}

/* A key under the prefix that does not hold an endpoint is someone else's, and is passed over. */
static bool add_member(const cJSON *pair, covey_names **endpoints) {
    struct buffer value = {0};
    const char *text = cJSON_GetStringValue(cJSON_GetObjectItemCaseSensitive(pair, "value"));
    bool decoded = base64_decode(&value, covey_text(text));
    buffer_append(&value, "", 1);
    bool usable = decoded && !value.failed && endpoint_check(value.data, false, NULL) == COVEY_OK;
    bool complete = !value.failed && (!usable || names_add(endpoints, covey_text(value.data)));
    buffer_free(&value);
    return complete;
}

static covey_status read_members(struct etcd *etcd, covey_names **endpoints, covey_error *error) {
    cJSON *answer;
    buffer_print(&etcd->request, "{%s}", etcd->range.data);
    covey_status status = call(etcd, "kv/range", &answer, error);
    const cJSON *pairs = cJSON_GetObjectItem(answer, "kvs");
    for (const cJSON *pair = pairs ? pairs->child : NULL; pair; pair = pair->next) {
        if (!add_member(pair, endpoints))
            status = FAIL_MEMORY(error);
    }
    etcd->revision = number_in(cJSON_GetObjectItem(answer, "header"), "revision");
    cJSON_Delete(answer);
    return status;
}

covey_status etcd_list(struct etcd *etcd, covey_names **endpoints, covey_error *error) {
    covey_status status = etcd->lease ? renew(etcd, error) : COVEY_OK;
    bool is_new = !etcd->lease;
    if (status == COVEY_OK && is_new)
        status = take_lease(etcd, error);
    if (status == COVEY_OK && is_new && (status = put_self(etcd, error)) != COVEY_OK)
        etcd->lease = 0;
    if (status == COVEY_OK)
        status = read_members(etcd, endpoints, error);
    if (status != COVEY_OK || names_contain(*endpoints, covey_text(etcd->settings->self)))
        return status;
    /* Someone has deleted the keys. Every node is about to put its own back, and the watch will
     * see that; a list made now would be short. */
    covey_names_destroy(*endpoints);
    *endpoints = NULL;
    return put_self(etcd, error);
}

bool etcd_watch(struct etcd *etcd) {
    buffer_print(&etcd->request, "{\"create_request\":{%s,\"start_revision\":\"%" PRId64 "\"}}",
                 etcd->range.data, etcd->revision + 1);
    etcd->watching = true;
    CURLcode result = post(etcd, "watch", etcd->settings->lease / 3);
    etcd->watching = false;
    return result == CURLE_OPERATION_TIMEDOUT ||
           (result == CURLE_WRITE_ERROR &&
            memmem(etcd->answer.data, etcd->answer.size, "\"events\"", 8));
}

/* The range ends at the prefix with its last byte raised, which UTF-8 always allows. */
static void describe_range(struct buffer *range, const char *prefix) {
    struct buffer end = {0};
    buffer_print(&end, "%s", prefix);
    if (!end.failed && end.size > 0)
        end.data[end.size - 1]++;
    buffer_print(range, "\"key\":\"");
    base64_encode(range, covey_text(prefix));
    buffer_print(range, "\",\"range_end\":\"");
    base64_encode(range, buffer_bytes(&end));
    buffer_print(range, "\"");
    range->failed |= end.failed;
    buffer_free(&end);
}

covey_status etcd_new(const struct discovery_settings *settings, int stop_wakeup,
                      struct etcd **etcd, covey_error *error) {
    struct etcd *made = *etcd = malloc(sizeof *made);
    if (!made)
        return FAIL_MEMORY(error);
    *made = (struct etcd){.settings = settings, .stop_wakeup = stop_wakeup};
    describe_range(&made->range, settings->prefix);
    if (!transfer_open(&made->transfer) || made->range.failed)
        return FAIL_MEMORY(error);
    curl_easy_setopt(made->transfer.curl, CURLOPT_WRITEFUNCTION, receive);
    curl_easy_setopt(made->transfer.curl, CURLOPT_WRITEDATA, made);
    return COVEY_OK;
}

void etcd_destroy(struct etcd *etcd) {
    if (!etcd)
        return;
    if (etcd->lease) {
        buffer_print(&etcd->request, "{\"ID\":\"%" PRId64 "\"}", etcd->lease);
        post(etcd, "lease/revoke", REQUEST_TIMEOUT);
    }
    transfer_close(&etcd->transfer);
    buffer_free(&etcd->range);
    buffer_free(&etcd->request);
    buffer_free(&etcd->answer);
    free(etcd);
}

#else

covey_status etcd_new(const struct discovery_settings *settings, int stop_wakeup,
                      struct etcd **etcd, covey_error *error) {
    (void)settings, (void)stop_wakeup;
    *etcd = NULL;
    return FAIL(error, COVEY_BAD_REQUEST, "etcd needs libcurl, and this build is without it");
}

void etcd_destroy(struct etcd *etcd) {
    (void)etcd;
}

covey_status etcd_list(struct etcd *etcd, covey_names **endpoints, covey_error *error) {
    (void)endpoints;
    return etcd_new(NULL, -1, &etcd, error);
}

bool etcd_watch(struct etcd *etcd) {
    (void)etcd;
    return false;
}

#endif
