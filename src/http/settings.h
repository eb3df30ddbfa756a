/* The gateway's settings that a reload can change. A TLS connection keeps the settings that it
 * began under, for their certificate. They are used by one thread at a time. */
#ifndef COVEY_HTTP_SETTINGS_H
#define COVEY_HTTP_SETTINGS_H

#include "config/config.h"

#include <gnutls/gnutls.h>
#include <stdatomic.h>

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
struct http_settings *http_settings_retain(struct http_settings *settings);
void http_settings_release(struct http_settings *settings); /* takes NULL */

/* Whether an Authorization header, which may be NULL, carries the token. */
bool http_settings_admit(const struct http_settings *settings, const char *authorization);

/* Where a reload leaves new settings for the gateway's thread. It begins zeroed. */
struct http_settings_slot {
    struct http_settings *current;
    _Atomic(struct http_settings *) committed;
    struct http_settings *prepared;
};

/* These two are for the reloading thread. The first returns false when out of memory. */
bool http_settings_prepare(struct http_settings_slot *slot, const covey_config *config);
void http_settings_commit(struct http_settings_slot *slot);

/* For the gateway's thread. They are borrowed until its next call. */
struct http_settings *http_settings_current(struct http_settings_slot *slot);
void http_settings_slot_free(struct http_settings_slot *slot);

#endif
