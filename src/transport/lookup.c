#include "transport/lookup.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <stdio.h>
#include <string.h>

static bool is_name(const char *host) {
    struct in6_addr ignored;
    return host[0] && strcmp(host, "*") != 0 && !inet_pton(AF_INET, host, &ignored) &&
           !inet_pton(AF_INET6, host, &ignored);
}

bool endpoint_has_name(const char *endpoint) {
    struct address address;
    return !endpoint_split(endpoint, &address) && is_name(address.host);
}

covey_status endpoint_resolve(const char *endpoint, struct endpoint *resolved, covey_error *error) {
    struct address address;
    if (endpoint_split(endpoint, &address))
        return endpoint_check(endpoint, true, error);
    if (!is_name(address.host)) {
        snprintf(resolved->text, sizeof resolved->text, "%s", endpoint);
        return COVEY_OK;
    }
    struct addrinfo *found;
    int fault =
        getaddrinfo(address.host, NULL, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found);
    if (fault)
        return FAIL(error, COVEY_UNAVAILABLE, "cannot resolve %s: %s", address.host,
                    gai_strerror(fault));
    const struct addrinfo *best = found;
    for (const struct addrinfo *at = found->ai_next; at; at = at->ai_next) {
        if (at->ai_family == AF_INET && best->ai_family != AF_INET)
            best = at;
    }
    char number[INET6_ADDRSTRLEN] = "";
    getnameinfo(best->ai_addr, best->ai_addrlen, number, sizeof number, NULL, 0, NI_NUMERICHOST);
    snprintf(resolved->text, sizeof resolved->text,
             best->ai_family == AF_INET6 ? "tcp://[%s]:%u" : "tcp://%s:%u", number, address.port);
    freeaddrinfo(found);
    return COVEY_OK;
}
