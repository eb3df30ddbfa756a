#include "http/respond.h"

#include "http/places.h"
#include "wire/json.h"

#define JSON "application/json"

void respond_header(struct exchange *exchange, const char *name, const char *value) {
    if (exchange->response && MHD_add_response_header(exchange->response, name, value) != MHD_YES) {
        MHD_destroy_response(exchange->response);
        exchange->response = NULL;
    }
}

/* Refused callers must not keep the last connections from the others. */
static bool is_last_response(const struct exchange *exchange) {
    const struct http_context *context = exchange->context;
    return context->is_crowded || (exchange->code == MHD_HTTP_SERVICE_UNAVAILABLE &&
                                   tracker_count(context->tracker) > places_now().gets_and_writes);
}

void respond(struct exchange *exchange, unsigned code, const char *type,
             struct MHD_Response *response) {
    exchange->code = code;
    exchange->response = response;
    respond_header(exchange, MHD_HTTP_HEADER_CONTENT_TYPE, type);
    respond_header(exchange, "X-Content-Type-Options", "nosniff");
    /* A copy that a browser or a proxy served unasked would outlive a delete. */
    respond_header(exchange, MHD_HTTP_HEADER_CACHE_CONTROL, "no-cache");
    if (is_last_response(exchange))
        respond_header(exchange, MHD_HTTP_HEADER_CONNECTION, "close");
}

void respond_text(struct exchange *exchange, unsigned code, const char *type, struct buffer *text) {
    respond(exchange, code, type,
            text->failed
                ? NULL
                : MHD_create_response_from_buffer(text->size, text->data, MHD_RESPMEM_MUST_COPY));
    buffer_free(text);
}

void respond_json(struct exchange *exchange, struct buffer *json) {
    buffer_print(json, "\n");
    respond_text(exchange, MHD_HTTP_OK, JSON, json);
}

static unsigned code_for(covey_status status) {
    static const unsigned codes[] = {
        [COVEY_OK] = 200,         [COVEY_NOT_FOUND] = 404,    [COVEY_BAD_REQUEST] = 400,
        [COVEY_NO_GROUP] = 404,   [COVEY_TOO_LARGE] = 413,    [COVEY_TIMEOUT] = 504,
        [COVEY_OVERLOADED] = 503, [COVEY_SOURCE_ERROR] = 502, [COVEY_UNAVAILABLE] = 503,
        [COVEY_DENIED] = 403,
    };
    return codes[status];
}

void respond_status(struct exchange *exchange, unsigned code, covey_status status,
                    covey_bytes message) {
    struct buffer json = {0};
    buffer_print(&json, "{\"status\":\"%s\",\"message\":", covey_status_name(status));
    json_put_string(&json, message);
    buffer_print(&json, "}\n");
    respond_text(exchange, code ? code : code_for(status), JSON, &json);
    if (exchange->code == MHD_HTTP_SERVICE_UNAVAILABLE)
        respond_header(exchange, MHD_HTTP_HEADER_RETRY_AFTER, "1");
}

void respond_error_code(struct exchange *exchange, unsigned code, const covey_error *error) {
    service_log_refusal(exchange->context->service, error);
    respond_status(exchange, code, error->status, covey_text(error->message));
}

void respond_error(struct exchange *exchange, const covey_error *error) {
    respond_error_code(exchange, 0, error);
}
