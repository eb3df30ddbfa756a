#include "discovery/etcd.h"

#include "base/base64.h"
#include "base/bounds.h"
#include "base/names.h"
#include "base/thread.h"
#include "discovery/etcd_client.h"
#include "wire/endpoint.h"

#include <inttypes.h>
#include <stdlib.h>

#define REVOKE_TIMEOUT (500 * MILLISECOND)
/* A watch on a silent server looks like a quiet one. The next renewal tells them apart. */
#define LONGEST_PERIOD (2 * SECOND)
/* However busy the watch is, or however soon it breaks. */
#define SHORTEST_PERIOD (20 * MILLISECOND)

/* The keys that can be members', after the prefix. Reading no others keeps a cluster on /covey/
 * from even fetching those of /covey/staging/. '0' is the byte after '/'. */
static const struct key_range {
    const char *start;
    const char *end;
} ipc_keys = {"ipc://", "ipc:/0"}, tcp_keys = {"tcp://", "tcp:/0"};

struct etcd {
    const struct discovery_config *config;
    const char *self;
    int stop;
    struct etcd_client *client;
    struct buffer request;
    int64_t lease;       /* 0 while it has none */
    bool registered;     /* its key was put under that lease */
    bool was_registered; /* under any lease */
    int64_t revision;    /* of the last list; 0 if that could not be read */
    micros listed_at;    /* when etcd_list last began */
    micros whole_at;     /* until then, other nodes may still be putting their keys back */
};

/* The time between renewals. */
static micros period(const struct etcd *etcd) {
    return LESSER(etcd->config->lease / 3, LONGEST_PERIOD);
}

/* Sends `etcd->request` and empties it. `*answer` lasts until the next call. */
static covey_status call(struct etcd *etcd, const char *path, micros timeout, const cJSON **answer,
                         covey_error *error) {
    covey_status status = etcd_call(etcd->client, path, &etcd->request, timeout, answer, error);
    buffer_reset(&etcd->request);
    return status;
}

/* The gateway writes 64-bit numbers as strings, and leaves out those that are 0. */
static int64_t number_in(const cJSON *object, const char *name) {
    const char *text = cJSON_GetStringValue(cJSON_GetObjectItemCaseSensitive(object, name));
    return text ? strtoll(text, NULL, 10) : 0;
}

static void put_bytes_field(struct buffer *json, const char *name, const char *start,
                            const char *rest) {
    struct buffer bytes = {0};
    buffer_print(&bytes, "%s%s", start, rest);
    buffer_print(json, "\"%s\":\"", name);
    base64_encode(json, buffer_bytes(&bytes));
    buffer_print(json, "\"");
    json->failed |= bytes.failed;
    buffer_free(&bytes);
}

static void put_range(struct etcd *etcd, struct key_range range) {
    put_bytes_field(&etcd->request, "key", etcd->config->prefix, range.start);
    buffer_print(&etcd->request, ",");
    put_bytes_field(&etcd->request, "range_end", etcd->config->prefix, range.end);
}

static covey_status renew(struct etcd *etcd, covey_error *error) {
    const cJSON *answer;
    buffer_print(&etcd->request, "{\"ID\":\"%" PRId64 "\"}", etcd->lease);
    covey_status status = call(etcd, "lease/keepalive", ETCD_TIMEOUT, &answer, error);
    if (status == COVEY_OK && number_in(answer, "TTL") <= 0)
        etcd->lease = 0;
    return status;
}

static covey_status take_lease(struct etcd *etcd, covey_error *error) {
    const cJSON *answer;
    buffer_print(&etcd->request, "{\"TTL\":%" PRId64 "}",
                 (etcd->config->lease + SECOND - 1) / SECOND);
    covey_status status = call(etcd, "lease/grant", ETCD_TIMEOUT, &answer, error);
    etcd->lease = number_in(answer, "ID");
    etcd->registered = false;
    /* A key with the lease 0 would stay for ever. */
    return status == COVEY_OK && !etcd->lease ? FAIL(error, COVEY_UNAVAILABLE, "it gave no lease")
                                              : status;
}

static covey_status put_self(struct etcd *etcd, covey_error *error) {
    const cJSON *answer;
    buffer_print(&etcd->request, "{\"lease\":\"%" PRId64 "\",", etcd->lease);
    put_bytes_field(&etcd->request, "key", etcd->config->prefix, etcd->self);
    buffer_print(&etcd->request, ",");
    put_bytes_field(&etcd->request, "value", "", etcd->self);
    buffer_print(&etcd->request, "}");
    covey_status status = call(etcd, "kv/put", ETCD_TIMEOUT, &answer, error);
    etcd->registered = status == COVEY_OK;
    /* What has taken this node's key, a long partition or a delete, has probably taken the others'
     * too. They get two periods to put them back, or the first to return would take itself for the
     * whole cluster. */
    if (etcd->registered && etcd->was_registered)
        etcd->whole_at = clock_now() + 2 * period(etcd);
    etcd->was_registered |= etcd->registered;
    return status;
}

static covey_status keep_registered(struct etcd *etcd, covey_error *error) {
    covey_status status = etcd->lease ? renew(etcd, error) : COVEY_OK;
    if (status == COVEY_OK && !etcd->lease)
        status = take_lease(etcd, error);
    return status == COVEY_OK && !etcd->registered ? put_self(etcd, error) : status;
}

static bool decode_field(const cJSON *pair, const char *name, struct buffer *bytes) {
    const char *text = cJSON_GetStringValue(cJSON_GetObjectItemCaseSensitive(pair, name));
    bool decoded = base64_decode(bytes, covey_text(text));
    buffer_append(bytes, "", 1);
    return decoded && !bytes->failed && strlen(bytes->data) + 1 == bytes->size;
}

/* Any key but PREFIX + ENDPOINT, with that endpoint as its value, is someone else's. */
static bool is_member(const struct etcd *etcd, const char *key, const char *value) {
    size_t prefix_size = strlen(etcd->config->prefix);
    return strncmp(key, etcd->config->prefix, prefix_size) == 0 &&
           strcmp(key + prefix_size, value) == 0 && strlen(value) <= LIMIT_NAME &&
           endpoint_check(value, false, NULL) == COVEY_OK;
}

/* False when out of memory. */
static bool add_member(const struct etcd *etcd, const cJSON *pair, covey_names **endpoints) {
    struct buffer key = {0};
    struct buffer value = {0};
    bool usable = decode_field(pair, "key", &key) && decode_field(pair, "value", &value) &&
                  is_member(etcd, key.data, value.data);
    bool complete =
        !key.failed && !value.failed && (!usable || names_add(endpoints, covey_text(value.data)));
    buffer_free(&key);
    buffer_free(&value);
    return complete;
}

/* Replaces `*endpoints`, with NULL after a failure. */
static covey_status read_members(struct etcd *etcd, covey_names **endpoints, covey_error *error) {
    const cJSON *answer;
    const cJSON *response;
    const cJSON *pair;
    buffer_print(&etcd->request, "{\"success\":[{\"request_range\":{");
    put_range(etcd, ipc_keys);
    buffer_print(&etcd->request, "}},{\"request_range\":{");
    put_range(etcd, tcp_keys);
    buffer_print(&etcd->request, "}}]}");
    covey_status status = call(etcd, "kv/txn", ETCD_TIMEOUT, &answer, error);
    covey_names *found = NULL;
    const cJSON *responses = cJSON_GetObjectItem(answer, "responses");
    cJSON_ArrayForEach(response, responses) {
        const cJSON *pairs =
            cJSON_GetObjectItem(cJSON_GetObjectItem(response, "response_range"), "kvs");
        cJSON_ArrayForEach(pair, pairs) {
            if (!add_member(etcd, pair, &found))
                status = FAIL_MEMORY(error);
        }
    }
    if (status != COVEY_OK) {
        covey_names_destroy(found);
        found = NULL;
    }
    covey_names_destroy(*endpoints);
    *endpoints = found;
    etcd->revision = status ? 0 : number_in(cJSON_GetObjectItem(answer, "header"), "revision");
    return status;
}

void etcd_list(struct etcd *etcd, struct listing *listing) {
    covey_error *fault = &listing->fault;
    etcd->listed_at = clock_now();
    etcd->revision = 0;
    /* An etcd that refuses a write, because it is full say, may still give the list. */
    covey_status status = keep_registered(etcd, fault);
    if (status != COVEY_OK && status != COVEY_DENIED)
        return;
    if (read_members(etcd, &listing->endpoints, fault) == COVEY_OK && status == COVEY_OK &&
        !names_contain(listing->endpoints, covey_text(etcd->self))) {
        put_self(etcd, fault);
        read_members(etcd, &listing->endpoints, fault);
    }
    listing->may_be_short = clock_now() < etcd->whole_at;
}

void etcd_wait(struct etcd *etcd) {
    micros renew_at = etcd->listed_at + period(etcd);
    bool watched = false;
    if (etcd->revision) {
        buffer_print(&etcd->request, "{\"create_request\":{\"start_revision\":\"%" PRId64 "\",",
                     etcd->revision + 1);
        put_range(etcd, (struct key_range){ipc_keys.start, tcp_keys.end});
        buffer_print(&etcd->request, "}}");
        watched = etcd_watch(etcd->client, &etcd->request, renew_at);
        buffer_reset(&etcd->request);
    }
    /* However long `interval` is, try again while the lease can still be saved. */
    micros pause = watched ? SHORTEST_PERIOD : LESSER(etcd->config->interval, period(etcd));
    wakeup_wait(etcd->stop, etcd->listed_at + pause);
}

covey_status etcd_new(const struct discovery_config *config, const char *self, int stop,
                      struct etcd **etcd, covey_error *error) {
    struct etcd *made = *etcd = malloc(sizeof *made);
    if (!made)
        return FAIL_MEMORY(error);
    *made = (struct etcd){.config = config, .self = self, .stop = stop};
    return etcd_client_new(config, stop, &made->client, error);
}

void etcd_destroy(struct etcd *etcd) {
    if (!etcd)
        return;
    if (etcd->lease) {
        const cJSON *answer;
        buffer_print(&etcd->request, "{\"ID\":\"%" PRId64 "\"}", etcd->lease);
        call(etcd, "lease/revoke", REVOKE_TIMEOUT, &answer, NULL);
    }
    etcd_client_destroy(etcd->client);
    buffer_free(&etcd->request);
    free(etcd);
}

covey_status etcd_check(const struct discovery_config *config, covey_error *error) {
    struct etcd *etcd;
    const cJSON *answer;
    covey_names *endpoints = NULL;
    covey_status status = etcd_new(config, "", -1, &etcd, error);
    if (status == COVEY_OK)
        status = read_members(etcd, &endpoints, error);
    if (status == COVEY_OK) {
        /* No version is below 0, so nothing is put. etcd checks the right to put it even so. */
        buffer_print(&etcd->request, "{\"compare\":[{\"target\":\"VERSION\",\"result\":\"LESS\","
                                     "\"version\":\"0\",");
        put_bytes_field(&etcd->request, "key", config->prefix, tcp_keys.start);
        buffer_print(&etcd->request, "}],\"success\":[{\"request_put\":{");
        put_bytes_field(&etcd->request, "key", config->prefix, tcp_keys.start);
        buffer_print(&etcd->request, "}}]}");
        status = call(etcd, "kv/txn", ETCD_TIMEOUT, &answer, error);
    }
    covey_names_destroy(endpoints);
    etcd_destroy(etcd);
    return status;
}
