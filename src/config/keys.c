/* Reads the key and certificate files that a config names, and refuses a node that would listen
 * beyond loopback without them. */
#include "config/config.h"

#include "config/etcd_access.h"
#include "config/file.h"
#include "config/memory.h"
#include "config/message.h"

#include <dirent.h>
#include <errno.h>
#include <stdlib.h>

#define PUBLIC_SUFFIX ".key"
#define INSECURE_HINT "or set `security: {insecure: true}` if all who can reach it are trusted"

static covey_status allow_file(covey_config *config, const char *file, enum role role,
                               covey_error *error) {
    struct security_config *security = &config->security;
    struct grant grant = {.role = role, .file = config_copy(&config->memory, covey_text(file))};
    struct grant *grants =
        config_grow(&config->memory, security->grants, security->grant_count, sizeof grant);
    if (!grant.file || !grants)
        return FAIL_MEMORY(error);
    covey_status status = curve_read_public(file, &grant.key, error);
    if (status == COVEY_OK) {
        grants[security->grant_count++] = grant;
        security->grants = grants;
    }
    return status;
}

static int is_public_file(const struct dirent *entry) {
    const char *suffix = strrchr(entry->d_name, '.');
    return entry->d_name[0] != '.' && suffix && strcmp(suffix, PUBLIC_SUFFIX) == 0;
}

static covey_status allow(covey_config *config, const char *path, enum role role,
                          covey_error *error) {
    struct dirent **entries;
    int count = scandir(path, &entries, is_public_file, alphasort);
    if (count < 0)
        return errno == ENOMEM ? FAIL_MEMORY(error) : allow_file(config, path, role, error);
    covey_status status = COVEY_OK;
    for (int i = 0; i < count; i++) {
        struct buffer file = {0};
        buffer_print(&file, "%s/%s", path, entries[i]->d_name);
        if (status == COVEY_OK)
            status = file.failed ? FAIL_MEMORY(error) : allow_file(config, file.data, role, error);
        buffer_free(&file);
        free(entries[i]);
    }
    free(entries);
    return status;
}

static covey_status sort_grants(struct security_config *security, covey_error *error) {
    qsort(security->grants, security->grant_count, sizeof(struct grant), grant_compare);
    for (size_t i = 1; i < security->grant_count; i++) {
        const struct grant *a = &security->grants[i - 1];
        const struct grant *b = &security->grants[i];
        if (grant_compare(a, b) == 0 && a->role != b->role)
            return REFUSE(error, "one key has two roles: %s in %s, and %s in %s",
                          role_name(a->role), a->file, role_name(b->role), b->file);
    }
    return COVEY_OK;
}

static covey_status read_security(covey_config *config, covey_error *error) {
    struct security_config *security = &config->security;
    covey_status status = COVEY_OK;
    if (security->key && !(status = curve_read_pair(security->key, &security->pair, error)))
        status = allow_file(config, security->key, ROLE_PEER, error);
    for (enum role role = ROLE_READ; role < ROLE_COUNT; role++) {
        const struct text_list *paths = &security->allowed[role];
        if (paths->count && !security->key)
            return REFUSE(error, "%s needs \"key\" beside it: the cluster's .key_secret file",
                          role_name(role));
        for (size_t i = 0; i < paths->count && !status; i++)
            status = allow(config, paths->items[i], role, error);
    }
    return status || !security->key ? status : sort_grants(security, error);
}

static covey_status read_pem(covey_config *config, const char *path, const char *name,
                             const char **pem, covey_error *error) {
    struct buffer text = {0};
    covey_status status = file_read(path, name, &text, error);
    if (!status && !(*pem = config_copy(&config->memory, buffer_bytes(&text))))
        status = FAIL_MEMORY(error);
    buffer_free(&text);
    if (!status && !strstr(*pem, "-----BEGIN "))
        return REFUSE(error, "%s is not a PEM file", name);
    return status;
}

static covey_status read_gateway(covey_config *config, covey_error *error) {
    struct gateway_config *gateway = &config->gateway;
    if (!gateway->tls_cert != !gateway->tls_key)
        return REFUSE(error, "TLS needs both tls_cert and tls_key");
    if (!gateway->tls_cert)
        return COVEY_OK;
    covey_status status =
        read_pem(config, gateway->tls_cert, "tls_cert", &gateway->cert_pem, error);
    return status ? status
                  : read_pem(config, gateway->tls_key, "tls_key", &gateway->key_pem, error);
}

static covey_status read_loader(const covey_config *config, struct source_settings *source,
                                covey_error *error) {
    const char *own = source->key ? source->key : config->security.key;
    if (!source->server_key)
        return source->key ? REFUSE(error, "key needs \"server_key\" beside it") : COVEY_OK;
    if (!own)
        return REFUSE(error, "server_key needs a \"key\", beside it or under security");
    covey_status status = curve_read_public(source->server_key, &source->credentials.server, error);
    return status ? status : curve_read_pair(own, &source->credentials.own, error);
}

covey_status config_read_keys(covey_config *config, covey_error *error) {
    unsigned line = config->security.line;
    covey_status status = read_security(config, error);
    if (!status) {
        line = config->gateway.line;
        status = read_gateway(config, error);
    }
    if (!status) {
        line = config->discovery.line;
        status = etcd_access_check(&config->discovery, error);
    }
    for (size_t i = 0; i < config->group_count && !status; i++) {
        line = config->groups[i].source.line;
        status = read_loader(config, &config->groups[i].source, error);
    }
    message_locate(error, status, config->file, line);
    return status;
}

covey_status config_check_exposure(const covey_config *config, const struct node_config *node,
                                   covey_error *error) {
    const char *listens = node->bind ? node->bind : node->endpoint;
    const char *http = config_http_address(config, node);
    struct quoted name = quote(covey_text(node->name));
    covey_status status = COVEY_OK;
    if (config->security.insecure)
        return COVEY_OK;
    if (listens && !config_endpoint_is_local(listens) && !config->security.key)
        status = REFUSE(error,
                        "node %s would listen beyond loopback with no keys. Run `covey keygen "
                        "cluster` and set `security: {key: cluster.key_secret}`, " INSECURE_HINT,
                        name.text);
    else if (http && !config_address_is_local(http) && !config->gateway.token)
        status = REFUSE(error,
                        "node %s would serve HTTP beyond loopback with no token. Set "
                        "`gateway: {token: \"${COVEY_TOKEN}\"}`, " INSECURE_HINT,
                        name.text);
    message_locate(error, status, config->file, node->line);
    return status;
}
