/* A request for many keys, as one call for each of their owners. It belongs to one thread.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_SPLIT_H
#define COVEY_CLIENT_SPLIT_H

#include "client/call.h"

struct split {
    /* For the operation to set, with the rest zeroed: */
    enum call_kind kind;
    const char *operation;
    const char *group;
    const covey_bytes *keys;
    size_t key_count;
    micros deadline;
    bool keeps;

    struct call *calls;
    size_t call_count;
    struct placed_key {
        size_t call;
        size_t index; /* among that call's keys */
    } * places;       /* one for each key */
    struct part {
        const struct server *owner;
        size_t key_count;
    } * parts; /* one for each call */
};

/* Runs the calls side by side. Gives COVEY_OK if they all do, and otherwise the first failure. */
covey_status split_run(struct split *split, covey_client *client, covey_error *error);
void split_free(struct split *split);

#endif
