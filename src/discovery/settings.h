/* Where to look for the members, and whom to tell. */
#ifndef COVEY_DISCOVERY_SETTINGS_H
#define COVEY_DISCOVERY_SETTINGS_H

#include "base/clock.h"
#include "base/log.h"
#include "membership/ring.h"

/* The strings must outlive the discovery. */
struct discovery_settings {
    const char *dns; /* one of these two */
    const char *etcd;
    const char *prefix;
    micros interval;
    micros lease;
    const char *self;
    const struct log *log;
    /* Takes a new list, and says whether it could. It is called once before discovery_start
     * returns, with no members if the first lookup has failed, and then from one thread. */
    bool (*found)(void *context, const struct member *members, size_t count);
    void *context;
};

#endif
