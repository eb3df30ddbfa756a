/* An HTTP service. A load is a GET, conditional if an expired value is held, and one more for each
 * redirect. No message shows the URL, which may hold a secret. */
#include "source/kind.h"

#include "base/bytes.h"
#include "base/units.h"
#include "source/http_client.h"
#include "source/http_fields.h"
#include "source/http_url.h"
#include "source/http_validator.h"
#include "store/entry.h"

/* A mistaken Retry-After must not shut a group off for a day. */
enum { MOST_RETRY_SECONDS = 300 };

/* A load's requests. The fields from `url` to `validator` are those of the latest. */
struct retrieval {
    const struct job *job;
    struct http_client *client;
    covey_load *load;
    struct buffer url;
    bool is_at_source; /* no redirect has led to another origin */
    struct http_response response;
    struct validator validator; /* that was sent, or of size 0 */
    struct freshness freshness;
};

static covey_status send_request(struct retrieval *retrieval, covey_error *error) {
    struct condition condition = validator_condition(&retrieval->validator);
    struct http_request request = {.url = retrieval->url.data,
                                   .has_source_headers = retrieval->is_at_source,
                                   .condition = condition.text,
                                   .max_value = retrieval->load->max_value};
    return http_client_get(retrieval->client, retrieval->job, &request, &retrieval->response,
                           error);
}

static bool is_not_modified(const struct retrieval *retrieval) {
    return retrieval->response.code == 304 && retrieval->validator.size > 0;
}

/* Some servers cannot do with a condition at all. */
static bool needs_plain_request(const struct retrieval *retrieval) {
    int code = retrieval->response.code;
    if (code == 304)
        return !validator_is_confirmed(&retrieval->validator, &retrieval->response);
    return code == 400 || code == 412 || code == 501;
}

static covey_status get(struct retrieval *retrieval, covey_error *error) {
    retrieval->validator =
        validator_of_entry(retrieval->load->expired, retrieval->job->settings, retrieval->url.data);
    covey_status status = send_request(retrieval, error);
    if (status != COVEY_OK || retrieval->validator.size == 0 || !needs_plain_request(retrieval))
        return status;
    retrieval->validator = (struct validator){0};
    return send_request(retrieval, error);
}

/* NULL unless the response is a redirect that is safe to follow. */
static const char *next_url(const struct retrieval *retrieval) {
    const char *next =
        response_is_redirect(&retrieval->response) ? http_client_location(retrieval->client) : NULL;
    bool is_plain = starts_with_ignoring_case(retrieval->url.data, "http://");
    bool is_safe = next && (starts_with_ignoring_case(next, "https://") ||
                            (is_plain && starts_with_ignoring_case(next, "http://")));
    return is_safe ? next : NULL;
}

/* Redirects are followed here because libcurl would send the source's headers to any host. */
static covey_status follow(struct retrieval *retrieval, covey_error *error) {
    covey_status status = COVEY_OK;
    for (unsigned hop = 0; hop < retrieval->job->settings->redirects && status == COVEY_OK; hop++) {
        const char *next = next_url(retrieval);
        if (!next)
            break;
        struct cache_rules rules = {0};
        cache_rules_update(&rules, &retrieval->response);
        freshness_add(&retrieval->freshness, &rules, &retrieval->response);
        retrieval->is_at_source &= http_same_origin(retrieval->url.data, next);
        buffer_reset(&retrieval->url);
        buffer_print(&retrieval->url, "%s", next);
        status = retrieval->url.failed ? FAIL_MEMORY(error) : get(retrieval, error);
    }
    return status;
}

/* How long the server wants to be left alone, or 0. */
static micros retry_after(const struct http_response *response) {
    if (response->code != 429 && response->code != 503)
        return 0;
    covey_bytes value = field_first(response_fields(response), "retry-after");
    int64_t now = response_date(response);
    int64_t seconds = 0;
    int64_t date;
    if (!field_parse_seconds(value, MOST_RETRY_SECONDS, &seconds) &&
        field_parse_date(value, now, &date))
        seconds = LESSER(GREATER(date - now, 0), MOST_RETRY_SECONDS);
    return seconds * SECOND;
}

static covey_status fail_with_response(const struct retrieval *retrieval, covey_error *error) {
    const struct source_settings *settings = retrieval->job->settings;
    const struct http_response *response = &retrieval->response;
    int code = response->code;
    covey_bytes body = buffer_bytes(&response->body);
    /* Another origin, which a few keys may lead to, does not speak for the source. */
    micros pause = retrieval->is_at_source ? retry_after(response) : 0;
    if (pause > 0) {
        error_format(error, COVEY_SOURCE_ERROR,
                     "the server answered %d with Retry-After, so it gets no request for %s", code,
                     units_write_duration(pause).text);
        backoff_hold(retrieval->job->backoff, clock_now() + pause, error);
        return COVEY_SOURCE_ERROR;
    }
    if (response_is_redirect(response) && !next_url(retrieval))
        return FAIL(error, COVEY_SOURCE_ERROR,
                    "the server answered %d, a redirect that is not followed: it has no Location, "
                    "or leads from https to http or to another scheme",
                    code);
    if (response_is_redirect(response))
        return FAIL(error, COVEY_SOURCE_ERROR,
                    "the server answered %d, a redirect that is not followed (redirects: %u)", code,
                    settings->redirects);
    if (body.size == 0 || code == 401 || http_echoes_secret(settings, body))
        return FAIL(error, COVEY_SOURCE_ERROR, "the server answered %d", code);
    return FAIL(error, COVEY_SOURCE_ERROR, "the server answered %d: %s", code, quote(body).text);
}

/* `validator` has the rules that the value came with before, if it did. */
static void give(struct retrieval *retrieval, covey_bytes value, struct validator validator) {
    cache_rules_update(&validator.rules, &retrieval->response);
    freshness_add(&retrieval->freshness, &validator.rules, &retrieval->response);
    freshness_apply(&retrieval->freshness, retrieval->load);
    if (retrieval->freshness.no_store) /* or it would be held, to be revalidated */
        validator.size = 0;
    if (!response_is_not_found(&retrieval->response))
        load_give_with_validator(retrieval->load, value, validator_bytes(&validator));
}

static covey_status answer(struct retrieval *retrieval, covey_error *error) {
    const struct http_response *response = &retrieval->response;
    if (response_is_value(response) && response->is_too_large)
        return FAIL(error, COVEY_TOO_LARGE, "the body has more than max_value, %zu bytes",
                    response->max_value);
    if (is_not_modified(retrieval))
        give(retrieval, entry_value(retrieval->load->expired), retrieval->validator);
    else if (response_is_value(response) || response_is_not_found(response))
        give(retrieval, buffer_bytes(&response->body),
             validator_of_response(response, retrieval->job->settings, retrieval->url.data));
    else
        return fail_with_response(retrieval, error);
    return COVEY_OK;
}

static covey_status retrieve(struct retrieval *retrieval, covey_error *error) {
    const struct job *job = retrieval->job;
    covey_status status =
        http_fill_template(&retrieval->url, job->settings->url, retrieval->load->key, error);
    if (status == COVEY_OK)
        status = backoff_admit(job->backoff, error);
    if (status != COVEY_OK)
        return status;
    status = get(retrieval, error);
    if (status == COVEY_UNAVAILABLE || retrieval->response.code != 0)
        backoff_report(job->backoff, status == COVEY_UNAVAILABLE ? error : NULL);
    if (status == COVEY_OK)
        status = follow(retrieval, error);
    if (status == COVEY_SOURCE_ERROR && retry_after(&retrieval->response) > 0) /* it was cut off */
        return fail_with_response(retrieval, error);
    return status == COVEY_OK ? answer(retrieval, error) : status;
}

static void load(const struct job *job, void **client) {
    if (!*client)
        *client = http_client_new(job->settings);
    struct retrieval retrieval = {.job = job,
                                  .client = *client,
                                  .load = job->loads[0],
                                  .is_at_source = true,
                                  .freshness = FRESHNESS_AT_FIRST};
    covey_error error;
    if ((*client ? retrieve(&retrieval, &error) : FAIL_MEMORY(&error)) != COVEY_OK)
        job_fail_with(job, &error);
    response_free(&retrieval.response);
    buffer_free(&retrieval.url);
}

static void disconnect(void *client) {
    http_client_destroy(client);
}

/* Nothing is loaded: there is no key that is known to be harmless. */
static covey_status check(const struct source_check *check, covey_error *error) {
    const struct source_settings *settings = check->job.settings;
    if (check_ca_file(settings, error) != COVEY_OK)
        return COVEY_BAD_REQUEST;
    struct buffer url = {0};
    covey_status status = http_check_template(settings->url, error);
    if (status == COVEY_OK)
        status = http_fill_template(&url, settings->url, covey_text("key"), error);
    if (status == COVEY_OK && !http_same_origin(url.data, url.data))
        status = FAIL(error, COVEY_BAD_REQUEST, "url is malformed");
    buffer_free(&url);
    return status == COVEY_OK && check->is_strict ? http_probe(&check->job, error) : status;
}

const struct source_kind http_kind = {
    .name = "http",
    .check = check,
    .load = load,
    .disconnect = disconnect,
};
