#include "http/settings.h"

#include <stdio.h>
#include <stdlib.h>

#define SCHEME "Bearer "

static gnutls_datum_t datum_of(const char *text) {
    return (gnutls_datum_t){(unsigned char *)text, (unsigned)strlen(text)};
}

static covey_status load_certificate(struct http_settings *settings,
                                     const struct gateway_config *config, covey_error *error) {
    gnutls_datum_t chain = datum_of(config->cert_pem);
    gnutls_datum_t key = datum_of(config->key_pem);
    if (gnutls_certificate_allocate_credentials(&settings->certificate) < 0)
        return FAIL_MEMORY(error);
    int fault = gnutls_certificate_set_x509_key_mem(settings->certificate, &chain, &key,
                                                    GNUTLS_X509_FMT_PEM);
    if (fault >= 0)
        return COVEY_OK;
    return FAIL(error, COVEY_BAD_REQUEST, "tls_cert and tls_key cannot be used: %s",
                gnutls_strerror(fault));
}

covey_status http_settings_new(const covey_config *config, struct http_settings **settings,
                               covey_error *error) {
    const struct gateway_config *gateway = &config->gateway;
    struct http_settings *made = calloc(1, sizeof *made);
    *settings = NULL;
    if (!made)
        return FAIL_MEMORY(error);
    made->references = 1;
    made->insecure = config->security.insecure;
    size_t size = strlen(gateway->base_path);
    memcpy(made->base_path, gateway->base_path, size - (gateway->base_path[size - 1] == '/'));
    snprintf(made->token, sizeof made->token, "%s", gateway->token ? gateway->token : "");
    covey_status status = gateway->cert_pem ? load_certificate(made, gateway, error) : COVEY_OK;
    if (status == COVEY_OK)
        *settings = made;
    else
        http_settings_release(made);
    return status;
}

struct http_settings *http_settings_retain(struct http_settings *settings) {
    settings->references++;
    return settings;
}

void http_settings_release(struct http_settings *settings) {
    if (!settings || --settings->references > 0)
        return;
    if (settings->certificate)
        gnutls_certificate_free_credentials(settings->certificate);
    free(settings);
}

bool http_settings_admit(const struct http_settings *settings, const char *authorization) {
    char offered[sizeof settings->token] = "";
    if (!authorization || !starts_with_ignoring_case(authorization, SCHEME))
        return false;
    const char *token = authorization + strlen(SCHEME);
    /* Both are padded to one size, so the time that this takes tells nothing of the token. */
    int size = snprintf(offered, sizeof offered, "%s", token + strspn(token, " "));
    return size <= LONGEST_TOKEN && gnutls_memcmp(offered, settings->token, sizeof offered) == 0;
}

bool http_settings_prepare(struct http_settings_slot *slot, const covey_config *config) {
    http_settings_release(slot->prepared);
    return http_settings_new(config, &slot->prepared, NULL) == COVEY_OK;
}

void http_settings_commit(struct http_settings_slot *slot) {
    http_settings_release(atomic_exchange(&slot->committed, slot->prepared));
    slot->prepared = NULL;
}

struct http_settings *http_settings_current(struct http_settings_slot *slot) {
    struct http_settings *committed = atomic_exchange(&slot->committed, NULL);
    if (committed) {
        http_settings_release(slot->current);
        slot->current = committed;
    }
    return slot->current;
}

void http_settings_slot_free(struct http_settings_slot *slot) {
    http_settings_release(http_settings_current(slot));
    http_settings_release(slot->prepared);
}
