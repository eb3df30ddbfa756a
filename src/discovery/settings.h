/* What the config says about discovery. The strings belong to the config. */
#ifndef COVEY_DISCOVERY_SETTINGS_H
#define COVEY_DISCOVERY_SETTINGS_H

#include "base/clock.h"
#include "source/settings.h"

struct discovery_config {
    const char *dns;       /* name:port */
    struct text_list etcd; /* URLs */
    const char *prefix;
    micros interval; /* between DNS lookups, and before another try after a failure */
    micros lease;    /* how long etcd lists a node that has stopped renewing */
    const char *ca_file;
    const char *tls_cert;
    const char *tls_key;
    const char *user;
    const char *password;
    unsigned line;
};

#endif
