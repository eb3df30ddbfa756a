#include "http/keys.h"

#include "base/bounds.h"
#include "base/percent.h"
#include "base/units.h"
#include "http/respond.h"
#include "http/value.h"
#include "http/waiting.h"
#include "wire/json.h"
#include "wire/request.h"

static covey_status park_get(void *state, const struct get *get, covey_error *error) {
    *(struct exchange **)state = get->context;
    return waiting_add_get(get->context, error);
}

static void finish_get(void *state, const struct get *get, const covey_error *failure, micros now) {
    (void)now;
    struct exchange *exchange = *(struct exchange **)state;
    exchange->answer = failure ? answer_from_error(failure) : answer_share(&get->items->answer);
    waiting_finish(exchange);
}

/* `respond_with` is called once the exchange has its answer. */
static void read_key(struct exchange *exchange, void (*respond_with)(struct exchange *exchange)) {
    static const struct get_handler handler = {sizeof(struct exchange *), park_get, finish_get};
    struct get_item item = {.key = buffer_bytes(&exchange->key)};
    struct get get = {.group = exchange->group,
                      .items = &item,
                      .count = 1,
                      .timeout = exchange->timeout,
                      .handler = &handler,
                      .context = exchange,
                      .caller = &exchange->gets};
    struct http_context *context = exchange->context;
    covey_error error;
    if (!waiting_prepare(exchange)) {
        if (!service_hit(context->service, &context->work, get.group, &item))
            return;
    } else if (service_get(context->service, &context->work, &get, &error) != COVEY_OK) {
        respond_error(exchange, &error);
        return;
    }
    exchange->proceed = respond_with;
    if (!get.is_parked) {
        exchange->answer = item.answer;
        respond_with(exchange);
    }
}

static void get_value(struct exchange *exchange) {
    read_key(exchange, respond_value);
}

static void look_up(struct exchange *exchange) {
    read_key(exchange, respond_lookup);
}

static void finish_write(struct pending_write *pending, struct deferred_work *work) {
    (void)work;
    waiting_finish(OWNER_OF(pending, struct exchange, write));
}

static void respond_written(struct exchange *exchange) {
    const struct write *write = &exchange->write.write;
    if (write->outcome.status != COVEY_OK) {
        respond_status(exchange, 0, write->outcome.status, answer_message(&write->outcome));
        return;
    }
    struct buffer json = {0};
    json_put_written(&json, write->unreached);
    respond_json(exchange, &json);
}

static void write_key(struct exchange *exchange) {
    covey_error error;
    if (!waiting_prepare(exchange))
        return;
    if (waiting_add_write(exchange, &error) != COVEY_OK) {
        exchange_drop_body(exchange);
        respond_error(exchange, &error);
        return;
    }
    covey_bytes key = buffer_bytes(&exchange->key);
    struct write_request request = {
        .group = exchange->group,
        .kind = exchange->method == METHOD_PUT ? WRITE_SET : WRITE_DELETE,
        .keys = &key,
        .key_count = 1,
        .value = buffer_bytes(&exchange->body),
        .ttl = exchange->ttl,
        .timeout = exchange->timeout,
    };
    exchange->proceed = respond_written;
    exchange->write.finish = finish_write;
    service_write(exchange->context->service, &exchange->context->work, &request, &exchange->write);
    exchange_drop_body(exchange);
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
        status = service_find_group(exchange->context->service, buffer_bytes(&name),
                                    &exchange->group, error);
    buffer_free(&name);
    /* The service checks it too, but by then a body would have been uploaded in vain. */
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
    exchange->proceed = exchange->method == METHOD_GET ? get_value : write_key;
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
