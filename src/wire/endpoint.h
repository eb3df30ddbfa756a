/* Endpoints: tcp://host:port, tcp://[v6]:port and ipc://path. */
#ifndef COVEY_WIRE_ENDPOINT_H
#define COVEY_WIRE_ENDPOINT_H

#include "base/status.h"

struct endpoint {
    char text[288];
};

struct address {
    char host[256]; /* empty for ipc */
    unsigned port;
};

/* Returns what is wrong with the endpoint, or NULL. */
const char *endpoint_split(const char *endpoint, struct address *address);

/* The same for an http:// or https:// URL, whose port may be left out. */
const char *url_split(const char *url, struct address *address);

/* Checks the form alone, and gives COVEY_BAD_REQUEST with a message that shows the right one. The
 * host "*" is allowed only in an endpoint to listen on. */
covey_status endpoint_check(const char *endpoint, bool to_listen, covey_error *error);

/* The same for an endpoint that a person has typed, who may leave out tcp://. `endpoint` gets the
 * full form, which is the only one that is compared, stored or sent. */
covey_status endpoint_read(const char *typed, bool to_listen, struct endpoint *endpoint,
                           covey_error *error);

#endif
