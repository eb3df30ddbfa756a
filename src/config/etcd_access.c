#include "config/etcd_access.h"

#include "config/file.h"
#include "config/message.h"

#ifdef COVEY_WITH_GATEWAY
#include <gnutls/gnutls.h>
#endif

#define CERTIFICATE "CERTIFICATE-----"
#define PRIVATE_KEY "PRIVATE KEY-----"

static bool contains(const struct buffer *text, const char *word) {
    return text->size && memmem(text->data, text->size, word, strlen(word));
}

static covey_status read_pem(const char *path, const char *name, const char *label,
                             struct buffer *pem, covey_error *error) {
    covey_status status = file_read(path, name, pem, error);
    if (status || contains(pem, label))
        return status;
    return REFUSE(error, "%s is not a PEM file with a %s", name,
                  strcmp(label, PRIVATE_KEY) == 0 ? "private key" : "certificate");
}

/* GnuTLS comes with the gateway. Without it, a wrong key shows at the first connection. */
static bool is_other_key(const struct buffer *certificate, const struct buffer *key) {
#ifdef COVEY_WITH_GATEWAY
    gnutls_certificate_credentials_t pair;
    if (gnutls_certificate_allocate_credentials(&pair) < 0)
        return false;
    int fault = gnutls_certificate_set_x509_key_mem(
        pair, &(gnutls_datum_t){(unsigned char *)certificate->data, (unsigned)certificate->size},
        &(gnutls_datum_t){(unsigned char *)key->data, (unsigned)key->size}, GNUTLS_X509_FMT_PEM);
    gnutls_certificate_free_credentials(pair);
    return fault == GNUTLS_E_CERTIFICATE_KEY_MISMATCH;
#else
    (void)certificate, (void)key;
    return false;
#endif
}

static covey_status check_pair(const struct discovery_config *config, covey_error *error) {
    struct buffer certificate = {0};
    struct buffer key = {0};
    covey_status status = read_pem(config->tls_cert, "tls_cert", CERTIFICATE, &certificate, error);
    if (!status)
        status = read_pem(config->tls_key, "tls_key", PRIVATE_KEY, &key, error);
    if (!status && (contains(&key, "BEGIN ENCRYPTED") || contains(&key, ",ENCRYPTED")))
        status = REFUSE(error, "tls_key has a pass phrase; remove it with `openssl pkey`");
    if (!status && is_other_key(&certificate, &key))
        status = REFUSE(error, "tls_key is not the key of tls_cert");
    buffer_free(&certificate);
    buffer_free(&key);
    return status;
}

static bool has_plain_url(const struct text_list *urls) {
    for (size_t i = 0; i < urls->count; i++) {
        if (starts_with(urls->items[i], "http://"))
            return true;
    }
    return false;
}

covey_status etcd_access_check(const struct discovery_config *config, covey_error *error) {
    if (!config->user != !config->password)
        return REFUSE(error, "logging in to etcd needs both user and password");
    if (!config->tls_cert != !config->tls_key)
        return REFUSE(error, "a certificate for etcd needs both tls_cert and tls_key");
    if ((config->ca_file || config->tls_cert) && has_plain_url(&config->etcd))
        return REFUSE(error, "with %s, each URL of etcd must start with https://",
                      config->ca_file ? "ca_file" : "tls_cert");
    struct buffer pem = {0};
    covey_status status =
        config->ca_file ? read_pem(config->ca_file, "ca_file", CERTIFICATE, &pem, error) : COVEY_OK;
    buffer_free(&pem);
    return status || !config->tls_cert ? status : check_pair(config, error);
}
