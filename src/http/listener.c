#include "http/listener.h"

#include "transport/lookup.h"

#include <errno.h>
#include <netdb.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum { BACKLOG = 4096 };

/* -1 on failure, with errno set. */
static int listen_at(const struct addrinfo *place) {
    int listener = socket(place->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (listener >= 0 && place->ai_family == AF_INET6) /* so that [::] takes IPv4 too */
        setsockopt(listener, IPPROTO_IPV6, IPV6_V6ONLY, &(int){0}, sizeof(int));
    if (listener < 0 ||
        (setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) == 0 &&
         bind(listener, place->ai_addr, place->ai_addrlen) == 0 && listen(listener, BACKLOG) == 0))
        return listener;
    int cause = errno;
    close(listener);
    errno = cause;
    return -1;
}

covey_status listener_open(const char *address, const char *own_endpoint, int *listener,
                           covey_error *error) {
    struct endpoint given;
    struct endpoint resolved;
    snprintf(given.text, sizeof given.text, "tcp://%s", address);
    covey_status status = endpoint_resolve_to_listen(given.text, own_endpoint, &resolved, error);
    if (status != COVEY_OK)
        return status;
    char *host = resolved.text + strlen("tcp://");
    char *colon = strrchr(host, ':');
    *colon = '\0';
    host += host[0] == '[';
    host[strcspn(host, "]")] = '\0';

    struct addrinfo *place;
    struct addrinfo hints = {.ai_flags = AI_NUMERICHOST, .ai_socktype = SOCK_STREAM};
    int fault = getaddrinfo(strcmp(host, "*") == 0 ? "0.0.0.0" : host, colon + 1, &hints, &place);
    const char *cause = fault ? gai_strerror(fault) : NULL;
    if (!fault) {
        *listener = listen_at(place);
        cause = *listener < 0 ? strerror(errno) : NULL;
        freeaddrinfo(place);
    }
    return cause ? FAIL(error, COVEY_UNAVAILABLE, "cannot listen on %s: %s", address, cause)
                 : COVEY_OK;
}
