/* The cluster's settings that a reload can change. docs/configuration.md explains them. */
#ifndef COVEY_MEMBERSHIP_SETTINGS_H
#define COVEY_MEMBERSHIP_SETTINGS_H

#include "base/clock.h"

struct cluster_settings {
    micros down_after;
    uint64_t handoff_rate; /* bytes a second */
    micros handoff_time;
    const char *name; /* the cluster's, or NULL; it is copied, and cannot be changed */
};

#endif
