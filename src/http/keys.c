/* Requests about one key. They take the same read and write paths as any other client's. */
#include "http/exchange.h"

#include "base/bounds.h"
#include "base/percent.h"
#include "base/units.h"
#include "wire/json.h"
#include "wire/request.h"

static void read_finished(struct task *task, struct deferred_work *work) {
    (void)work;
    exchange_finish(OWNER_OF(task, struct exchange, read.done));
}

static void read_key(struct exchange *exchange, void (*then)(struct exchange *exchange)) {
    struct deferred_work *work = &exchange->gateway->work;
    struct read *read = &exchange->read;
    *read = (struct read){.done.run = read_finished,
                          .group = exchange->group,
                          .key = buffer_bytes(&exchange->key),
                          .deadline.due = work->now + exchange->timeout};
    struct answer answer;
    if (cache_hit(work, read->group, read->key, &answer)) {
        read->answer = answer;
        then(exchange);
    } else if (exchange_park(exchange, then)) {
        cache_read(work, read);
    }
}

static void get(struct exchange *exchange) {
    read_key(exchange, respond_value);
}

static void look_up(struct exchange *exchange) {
    read_key(exchange, respond_lookup);
}

static void write_finished(struct task *task, struct deferred_work *work) {
    (void)work;
    exchange_finish(OWNER_OF(task, struct exchange, write.done));
}

static void respond_written(struct exchange *exchange) {
    const struct write *write = &exchange->write;
    if (write->outcome.status != COVEY_OK) {
        respond_status(exchange, 0, write->outcome.status, answer_message(&write->outcome));
        return;
    }
    struct buffer json = {0};
    json_put_written(&json, write->unreached);
    respond_json(exchange, &json);
}

static void write_key(struct exchange *exchange) {
    struct gateway *gateway = exchange->gateway;
    covey_bytes key = buffer_bytes(&exchange->key);
    covey_error error;
    /* A reload may have removed the group while the body came in. */
    if (node_find_group(gateway->node, covey_text(group_name(exchange->group)), &exchange->group,
                        &error) != COVEY_OK) {
        respond_error(exchange, &error);
        return;
    }
    exchange->write = (struct write){
        .done.run = write_finished,
        .group = exchange->group,
        .kind = exchange->method == METHOD_PUT ? WRITE_SET : WRITE_DELETE,
        .keys = &key,
        .key_count = 1,
        .value = buffer_bytes(&exchange->body),
        .ttl = exchange->ttl ? exchange->ttl : TTL_OF_GROUP,
        .deadline = gateway->work.now + exchange->timeout,
    };
    if (exchange_park(exchange, respond_written))
        cluster_write(gateway->node->cluster, &gateway->work, &exchange->write);
}

static const char *argument(const struct exchange *exchange, const char *name) {
    return MHD_lookup_connection_value(exchange->connection, MHD_GET_ARGUMENT_KIND, name);
}

/* Counts the argument in `*known` if it is there. */
static covey_status read_ms(const struct exchange *exchange, const char *name, micros *duration,
                            int *known, covey_error *error) {
    const char *text = argument(exchange, name);
    uint64_t ms;
    if (!text)
        return COVEY_OK;
    if (!units_read_count(text, &ms) || ms == 0)
        return FAIL(error, COVEY_BAD_REQUEST, "%s must be a whole number, at least 1", name);
    *duration = micros_from_ms(ms);
    (*known)++;
    return COVEY_OK;
}

/* Other arguments are refused, as they may be the rest of a key whose "?" was not encoded. */
static covey_status read_options(struct exchange *exchange, int known, covey_error *error) {
    exchange->timeout = DEFAULT_TIMEOUT;
    covey_status status = read_ms(exchange, "timeout_ms", &exchange->timeout, &known, error);
    exchange->timeout = LESSER(exchange->timeout, LIMIT_TIMEOUT);
    if (status == COVEY_OK && exchange->method == METHOD_PUT)
        status = read_ms(exchange, "ttl_ms", &exchange->ttl, &known, error);
    if (status == COVEY_OK &&
        MHD_get_connection_values(exchange->connection, MHD_GET_ARGUMENT_KIND, NULL, NULL) != known)
        return FAIL(error, COVEY_BAD_REQUEST,
                    "the query takes timeout_ms, and for PUT ttl_ms; write a key's \"?\" as %%3F");
    return status;
}

static covey_status read_names_of(struct exchange *exchange, covey_bytes group, covey_bytes key,
                                  covey_error *error) {
    struct buffer name = {0};
    covey_status status;
    if (!percent_decode(&name, group) || !percent_decode(&exchange->key, key))
        status = FAIL(error, COVEY_BAD_REQUEST,
                      "a \"%%\" needs two hexadecimal digits after it; write a plain one as %%25");
    else if (name.failed || exchange->key.failed)
        status = FAIL_MEMORY(error);
    else
        status =
            node_find_group(exchange->gateway->node, buffer_bytes(&name), &exchange->group, error);
    buffer_free(&name);
    return status == COVEY_OK ? key_check(buffer_bytes(&exchange->key), error) : status;
}

/* To ignore one of these would be to store or delete what the client did not mean to. */
static covey_status check_plain_write(const struct exchange *exchange, covey_error *error) {
    static const char *const names[] = {MHD_HTTP_HEADER_IF_MATCH, MHD_HTTP_HEADER_IF_NONE_MATCH,
                                        MHD_HTTP_HEADER_CONTENT_RANGE,
                                        MHD_HTTP_HEADER_CONTENT_ENCODING};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        if (exchange_header(exchange, names[i]))
            return FAIL(error, COVEY_BAD_REQUEST, "a write cannot have %s", names[i]);
    }
    return COVEY_OK;
}

covey_status begin_key_request(struct exchange *exchange, const char *rest, covey_error *error) {
    const char *slash = strchr(rest, '/');
    if (!slash)
        return FAIL(error, COVEY_BAD_REQUEST, "the path needs a group and a key, as in GROUP/KEY");
    covey_status status = read_names_of(exchange, bytes_of(rest, (size_t)(slash - rest)),
                                        covey_text(slash + 1), error);
    if (status == COVEY_OK)
        status = read_options(exchange, 0, error);
    if (status == COVEY_OK && exchange->method != METHOD_GET)
        status = check_plain_write(exchange, error);
    if (status == COVEY_OK && exchange->method == METHOD_PUT)
        exchange->largest_body = group_policy(exchange->group).max_value;
    exchange->proceed = exchange->method == METHOD_GET ? get : write_key;
    return status;
}

covey_status begin_lookup(struct exchange *exchange, covey_error *error) {
    const char *group = argument(exchange, "group");
    const char *key = argument(exchange, "key");
    if (!group || !key)
        return FAIL(error, COVEY_BAD_REQUEST, "a lookup needs ?group=GROUP&key=KEY");
    exchange->proceed = look_up;
    covey_status status = read_names_of(exchange, covey_text(group), covey_text(key), error);
    return status == COVEY_OK ? read_options(exchange, 2, error) : status;
}
