/* CURVE keys, and the czmq certificate files that hold them. No message shows a secret key. */
#ifndef COVEY_TRANSPORT_CURVE_H
#define COVEY_TRANSPORT_CURVE_H

#include "base/status.h"

enum { CURVE_KEY_BYTES = 32, CURVE_KEY_TEXT = 40 };

/* In Z85. A zeroed one is no key. */
struct curve_key {
    char text[CURVE_KEY_TEXT + 1];
};

struct curve_pair {
    struct curve_key public;
    struct curve_key secret;
};

/* What the connecting side needs. Zeroed, it connects without CURVE. */
struct credentials {
    struct curve_pair own;
    struct curve_key server;
};

static inline bool curve_key_is_set(const struct curve_key *key) {
    return key->text[0] != '\0';
}

/* Both give COVEY_BAD_REQUEST for a file that cannot be read or does not hold what is asked for. */
covey_status curve_read_public(const char *path, struct curve_key *key, covey_error *error);
covey_status curve_read_pair(const char *path, struct curve_pair *pair, covey_error *error);

/* For a socket that is yet to connect. It takes NULL for no credentials. */
bool curve_connect_as(void *socket, const struct credentials *credentials);

#endif
