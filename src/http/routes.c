#include "http/routes.h"

#include "http/keys.h"
#include "http/metrics.h"
#include "http/page.h"
#include "http/respond.h"
#include "service/report.h"

#define PAGE_POLICY                                                                                \
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; " \
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"

static void respond_asset(struct exchange *exchange, const char *type, covey_bytes asset) {
    respond(
        exchange, MHD_HTTP_OK, type,
        MHD_create_response_from_buffer(asset.size, (void *)asset.data, MHD_RESPMEM_PERSISTENT));
    respond_header(exchange, "Content-Security-Policy", PAGE_POLICY);
}

static void respond_page(struct exchange *exchange) {
    respond_asset(exchange, "text/html; charset=utf-8", status_html);
}

static void respond_style(struct exchange *exchange) {
    respond_asset(exchange, "text/css; charset=utf-8", status_css);
}

static void respond_script(struct exchange *exchange) {
    respond_asset(exchange, "text/javascript; charset=utf-8", status_js);
}

static void respond_health(struct exchange *exchange) {
    respond_status(exchange, 0, COVEY_OK, covey_text("the node is running"));
}

static covey_status check_open(const struct exchange *exchange, covey_error *error) {
    return exchange->context->is_open ? COVEY_OK
                                      : FAIL(error, COVEY_UNAVAILABLE, "the node is starting");
}

static void respond_readiness(struct exchange *exchange) {
    covey_error error;
    if (check_open(exchange, &error) == COVEY_OK &&
        service_check_ready(exchange->context->service, &error) == COVEY_OK)
        respond_status(exchange, 0, COVEY_OK, covey_text("the node is ready"));
    else
        respond_status(exchange, 0, error.status, covey_text(error.message));
}

static void respond_report(struct exchange *exchange) {
    struct buffer json = {0};
    struct encoder encoder = {.buffer = &json, .encoding = ENCODING_JSON};
    encode_map(&encoder, 2);
    encode_text(&encoder, "stats");
    service_encode_stats(exchange->context->service, &encoder);
    encode_text(&encoder, "cluster");
    service_encode_cluster(exchange->context->service, &encoder);
    respond_json(exchange, &json);
}

static void refuse(struct exchange *exchange, unsigned code, const char *message) {
    covey_error error;
    error_format(&error, COVEY_DENIED, "%s", message);
    service_count(exchange->context->service, NODE_DENIED, 1);
    respond_error_code(exchange, code, &error);
}

/* A site can point its own name at 127.0.0.1, and so have a visitor's browser read from here. */
static bool is_asked_by_local_name(const struct exchange *exchange) {
    const char *host = exchange_header(exchange, MHD_HTTP_HEADER_HOST);
    return !host || config_address_is_local(host);
}

/* False, with a refusal as the response, if the request may not go on. */
static bool admit(struct exchange *exchange, enum access access) {
    const struct http_settings *settings = http_settings_current(&exchange->context->settings);
    exchange->access = access;
    if (access == ACCESS_OPEN)
        return true;
    if (settings->token[0]) {
        if (http_settings_admit(settings, exchange_header(exchange, MHD_HTTP_HEADER_AUTHORIZATION)))
            return true;
        refuse(exchange, MHD_HTTP_UNAUTHORIZED,
               "this needs the gateway's token, as \"Authorization: Bearer TOKEN\"");
        respond_header(exchange, MHD_HTTP_HEADER_WWW_AUTHENTICATE, "Bearer realm=\"covey\"");
    } else if (access == ACCESS_DATA && exchange->context->node_has_keys) {
        refuse(exchange, 0, "a node with keys serves cache data over HTTP only with gateway.token");
    } else if (access == ACCESS_DATA && !settings->insecure && !is_asked_by_local_name(exchange)) {
        refuse(exchange, 0,
               "without gateway.token, the Host must be localhost or a loopback address");
    }
    return !exchange->code;
}

static bool allow_methods(struct exchange *exchange, enum method last, const char *allowed) {
    if (exchange->method <= last)
        return true;
    covey_error error;
    error_format(&error, COVEY_BAD_REQUEST, "this path takes %s", allowed);
    respond_error_code(exchange, MHD_HTTP_METHOD_NOT_ALLOWED, &error);
    respond_header(exchange, MHD_HTTP_HEADER_ALLOW, allowed);
    return false;
}

static const struct {
    const char *path;
    enum access access;
    void (*respond)(struct exchange *exchange); /* NULL for the lookup, which has arguments */
} pages[] = {
    {"/", ACCESS_OPEN, respond_page},
    {"/status.css", ACCESS_OPEN, respond_style},
    {"/status.js", ACCESS_OPEN, respond_script},
    {"/healthz", ACCESS_OPEN, respond_health},
    {"/readyz", ACCESS_OPEN, respond_readiness},
    {"/metrics", ACCESS_FIGURES, respond_metrics},
    {"/status.json", ACCESS_FIGURES, respond_report},
    {"/lookup", ACCESS_DATA, NULL},
};

static covey_status dispatch(struct exchange *exchange, const char *path, covey_error *error) {
    for (size_t i = 0; i < COUNT_OF(pages); i++) {
        if (strcmp(path, pages[i].path) != 0)
            continue;
        exchange->proceed = pages[i].respond;
        bool may =
            admit(exchange, pages[i].access) && allow_methods(exchange, METHOD_GET, "GET, HEAD");
        if (!may || pages[i].respond)
            return COVEY_OK;
        covey_status status = check_open(exchange, error);
        return status == COVEY_OK ? begin_lookup(exchange, error) : status;
    }
    const char *base = http_settings_current(&exchange->context->settings)->base_path;
    size_t size = strlen(base);
    if (strncmp(path, base, size) != 0 || path[size] != '/')
        return FAIL(error, COVEY_NOT_FOUND, "there is no such path; a key is at %s/GROUP/KEY",
                    base);
    bool may = admit(exchange, ACCESS_DATA) &&
               allow_methods(exchange, METHOD_DELETE, "GET, HEAD, PUT, DELETE");
    if (!may)
        return COVEY_OK;
    covey_status status = check_open(exchange, error);
    return status == COVEY_OK ? begin_key_request(exchange, path + size + 1, error) : status;
}

void route(struct exchange *exchange, const char *path) {
    covey_error error;
    const char *host = path[0] == '/' ? NULL : strstr(path, "://"); /* as a proxy is asked */
    if (host)
        path = strchr(host + 3, '/') ? strchr(host + 3, '/') : "/";
    if (dispatch(exchange, path, &error) != COVEY_OK)
        respond_error(exchange, &error);
}

void route_admit_again(struct exchange *exchange) {
    if (!admit(exchange, exchange->access))
        exchange_drop_body(exchange);
}
