/* The gateway's settings that a reload can change. A TLS connection keeps the terms that it began
 * under, for their certificate. They are used by one thread at a time. */
#ifndef COVEY_HTTP_TERMS_H
#define COVEY_HTTP_TERMS_H

#include "config/config.h"

#include <gnutls/gnutls.h>

struct terms {
    unsigned references;
    char base_path[LONGEST_BASE_PATH + 1]; /* with no slash at the end */
    char token[LONGEST_TOKEN + 1];         /* empty if there is none */
    bool insecure;
    gnutls_certificate_credentials_t certificate; /* NULL without TLS */
};

/* With one reference. */
covey_status terms_new(const covey_config *config, struct terms **terms, covey_error *error);
void terms_release(struct terms *terms); /* takes NULL */

/* Whether an Authorization header, which may be NULL, carries the token. */
bool terms_admit(const struct terms *terms, const char *authorization);

#endif
