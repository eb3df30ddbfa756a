#include "service/lease.h"

#include "service/context.h"

void service_lease(struct service *service, struct deferred_work *work,
                   const struct lease_request *request) {
    client_lease_renew(work, cache_client_leases(service->cache), request);
}

void service_end_lease(struct service *service, struct deferred_work *work, uint64_t number) {
    client_lease_end(work, cache_client_leases(service->cache), number);
}
