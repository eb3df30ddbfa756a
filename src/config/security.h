/* Who may reach a node: the settings of `security` and `gateway`, and the keys that they name. */
#ifndef COVEY_CONFIG_SECURITY_H
#define COVEY_CONFIG_SECURITY_H

#include "source/settings.h"

/* Each may do all that those before it may. */
enum role { ROLE_NONE, ROLE_READ, ROLE_WRITE, ROLE_PEER, ROLE_COUNT };

const char *role_name(enum role role);

struct grant {
    struct curve_key key;
    enum role role;
    const char *file; /* belongs to the config */
};

/* For qsort and bsearch: by key. */
int grant_compare(const void *a, const void *b);

struct security_config {
    const char *key;
    struct text_list allowed[ROLE_COUNT]; /* files and folders */
    unsigned insecure;
    unsigned line;

    /* From config_read_keys: */
    struct curve_pair pair;
    struct grant *grants; /* sorted; the cluster's own key is among them */
    size_t grant_count;
};

enum { LONGEST_BASE_PATH = 255, LONGEST_TOKEN = 512 };

struct gateway_config {
    const char *listen;
    const char *base_path;
    const char *token;
    const char *tls_cert;
    const char *tls_key;
    unsigned line;

    /* From config_read_keys: */
    const char *cert_pem;
    const char *key_pem;
};

#endif
