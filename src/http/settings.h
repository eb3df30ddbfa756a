/* The gateway's settings that a reload can change. A TLS connection keeps the settings that it
 * began under, for their certificate. They are used by one thread at a time. */
#ifndef COVEY_HTTP_SETTINGS_H
#define COVEY_HTTP_SETTINGS_H

#include "config/config.h"

#include <gnutls/gnutls.h>

struct http_settings {
    unsigned references;
    char base_path[LONGEST_BASE_PATH + 1]; /* with no slash at the end */
    char token[LONGEST_TOKEN + 1];         /* empty if there is none */
    bool insecure;
    gnutls_certificate_credentials_t certificate; /* NULL without TLS */
};

/* With one reference. */
covey_status http_settings_new(const covey_config *config, struct http_settings **settings,
                               covey_error *error);
void http_settings_release(struct http_settings *settings); /* takes NULL */

/* Whether an Authorization header, which may be NULL, carries the token. */
bool http_settings_admit(const struct http_settings *settings, const char *authorization);

#endif
