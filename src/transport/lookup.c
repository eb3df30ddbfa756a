#include "transport/lookup.h"

#include "base/bytes.h"
#include "base/names.h"
#include "transport/context.h"

#include <arpa/inet.h>
#include <errno.h>
#include <net/if.h>
#include <netdb.h>
#include <stdio.h>
#include <unistd.h>

static bool is_ipv6(const char *host) {
    return strchr(host, ':') != NULL;
}

static bool is_name(const char *host) {
    struct in_addr ignored;
    return host[0] && strcmp(host, "*") != 0 && !is_ipv6(host) &&
           !inet_pton(AF_INET, host, &ignored);
}

bool endpoint_has_name(const char *endpoint) {
    struct address address;
    return !endpoint_split(endpoint, &address) && is_name(address.host);
}

/* Connecting a datagram socket sends nothing. */
static bool has_route(const struct addrinfo *place) {
    int probe = socket(place->ai_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (probe < 0)
        return false;
    bool routed = connect(probe, place->ai_addr, place->ai_addrlen) == 0;
    close(probe);
    return routed;
}

/* IPv4 wins, so that a node that listens on a name and those that dial it choose alike. Failing
 * that, getaddrinfo has put the addresses with a route first. */
static const struct addrinfo *best_of(const struct addrinfo *places) {
    for (const struct addrinfo *at = places; at; at = at->ai_next) {
        if (at->ai_family == AF_INET && has_route(at))
            return at;
    }
    return places;
}

static struct endpoint endpoint_at(const struct addrinfo *place, unsigned port) {
    struct endpoint endpoint;
    char number[INET6_ADDRSTRLEN + IF_NAMESIZE] = "";
    getnameinfo(place->ai_addr, place->ai_addrlen, number, sizeof number, NULL, 0, NI_NUMERICHOST);
    snprintf(endpoint.text, sizeof endpoint.text,
             place->ai_family == AF_INET6 ? "tcp://[%s]:%u" : "tcp://%s:%u", number, port);
    return endpoint;
}

static covey_status find_places(const char *host, enum lookup_kind kind, struct addrinfo **places,
                                covey_error *error) {
    static const struct {
        int family;
        const char *wanted;
    } kinds[] = {[LOOKUP_BEST] = {AF_UNSPEC, ""},
                 [LOOKUP_ALL_IPV4] = {AF_INET, " to IPv4 addresses"},
                 [LOOKUP_ALL_IPV6] = {AF_INET6, " to IPv6 addresses"}};
    struct addrinfo hints = {.ai_family = kinds[kind].family,
                             .ai_socktype = SOCK_STREAM,
                             .ai_flags = is_name(host) ? 0 : AI_NUMERICHOST};
    errno = 0;
    int fault = getaddrinfo(host, NULL, &hints, places);
    bool lacks_descriptors = errno == EMFILE || errno == ENFILE; /* it would blame the name */
    return fault
               ? FAIL(error, COVEY_UNAVAILABLE, "cannot resolve %s%s: %s", host, kinds[kind].wanted,
                      lacks_descriptors ? OUT_OF_DESCRIPTORS : gai_strerror(fault))
               : COVEY_OK;
}

covey_status endpoint_resolve(const char *endpoint, struct endpoint *resolved, covey_error *error) {
    struct address address;
    if (endpoint_split(endpoint, &address))
        return endpoint_check(endpoint, true, error);
    if (!is_name(address.host) && !is_ipv6(address.host)) {
        snprintf(resolved->text, sizeof resolved->text, "%s", endpoint);
        return COVEY_OK;
    }
    struct addrinfo *places;
    covey_status status = find_places(address.host, LOOKUP_BEST, &places, error);
    if (status != COVEY_OK)
        return status;
    *resolved = endpoint_at(best_of(places), address.port);
    freeaddrinfo(places);
    return COVEY_OK;
}

covey_status endpoint_resolve_to_listen(const char *endpoint, const char *own,
                                        struct endpoint *resolved, covey_error *error) {
    struct address address;
    if (endpoint_split(endpoint, &address) || strcmp(address.host, "*") != 0 || !own ||
        !starts_with(own, "tcp://["))
        return endpoint_resolve(endpoint, resolved, error);
    snprintf(resolved->text, sizeof resolved->text, "tcp://[::]:%u", address.port);
    return COVEY_OK;
}

covey_status endpoint_look_up(const char *endpoint, enum lookup_kind kind, covey_names **found,
                              covey_error *error) {
    struct address address;
    struct addrinfo *places;
    if (endpoint_split(endpoint, &address))
        return endpoint_check(endpoint, false, error);
    covey_status status = find_places(address.host, kind, &places, error);
    if (status != COVEY_OK)
        return status;
    const struct addrinfo *only = kind == LOOKUP_BEST ? best_of(places) : NULL;
    for (const struct addrinfo *at = places; at && status == COVEY_OK; at = at->ai_next) {
        struct endpoint each = endpoint_at(at, address.port);
        if ((!only || at == only) && !names_add(found, covey_text(each.text)))
            status = FAIL_MEMORY(error);
    }
    freeaddrinfo(places);
    return status;
}
