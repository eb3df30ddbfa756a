/* A client's lease for its near cache. A get makes use of it through `lease` in struct get. */
#ifndef COVEY_SERVICE_LEASE_H
#define COVEY_SERVICE_LEASE_H

#include "cache/client_lease.h"
#include "service/service.h"

/* Grants or renews one. The reply and all later recalls go by the request's path, which it takes.
 */
void service_lease(struct service *service, struct deferred_work *work,
                   const struct lease_request *request);
void service_end_lease(struct service *service, struct deferred_work *work, uint64_t number);

#endif
