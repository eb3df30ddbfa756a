/* What one look at DNS or etcd has found.
 *
 * Private to src/discovery. */
#ifndef COVEY_DISCOVERY_LISTING_H
#define COVEY_DISCOVERY_LISTING_H

#include "base/status.h"

/* It starts zeroed. */
struct listing {
    covey_names *endpoints; /* NULL if there are none; the caller's to destroy */
    bool may_be_short;      /* so no member is to be dropped for being absent */
    covey_error fault;      /* beside endpoints, it is why this node cannot register */
};

#endif
