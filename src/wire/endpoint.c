#include "wire/endpoint.h"

#include "base/bytes.h"

#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/un.h>

#define SCHEME_SIZE (sizeof "tcp://" - 1)
#define NAME_BYTES "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_"

/* A link-local address may be followed by its interface, as in fe80::1%eth0. */
static bool is_ipv6_address(char *host) {
    struct in6_addr number;
    char *zone = strchr(host, '%');
    if (!zone)
        return inet_pton(AF_INET6, host, &number);
    *zone = '\0';
    bool is_link_local = inet_pton(AF_INET6, host, &number) && IN6_IS_ADDR_LINKLOCAL(&number);
    *zone++ = '%';
    return is_link_local && zone[0] && !zone[strspn(zone, NAME_BYTES)];
}

static const char *split_tcp(const char *rest, struct address *address) {
    const char *colon = strrchr(rest, ':');
    if (!colon || strchr(colon, ']'))
        return "it has no port";
    size_t digits = strspn(colon + 1, "0123456789");
    unsigned long port = digits <= 5 && !colon[1 + digits] ? strtoul(colon + 1, NULL, 10) : 0;
    if (port == 0 || port > UINT16_MAX)
        return "its port is not from 1 to 65535";
    bool bracketed = colon - rest >= 2 && rest[0] == '[' && colon[-1] == ']';
    size_t size = (size_t)(colon - rest) - (bracketed ? 2 : 0);
    if (size == 0 || size >= sizeof address->host)
        return size ? "its host is too long" : "it has no host";
    memcpy(address->host, rest + bracketed, size);
    address->host[size] = '\0';
    address->port = (unsigned)port;

    if (bracketed)
        return is_ipv6_address(address->host) ? NULL : "its IPv6 address is wrong";
    if (is_ipv6_address(address->host))
        return "an IPv6 address goes in brackets, as in tcp://[::1]:7001";
    bool is_plain = strspn(address->host, NAME_BYTES) == size;
    return is_plain || strcmp(address->host, "*") == 0 ? NULL : "its host is malformed";
}

const char *endpoint_split(const char *endpoint, struct address *address) {
    *address = (struct address){0};
    if (strncmp(endpoint, "tcp://", SCHEME_SIZE) == 0)
        return split_tcp(endpoint + SCHEME_SIZE, address);
    if (strncmp(endpoint, "ipc://", SCHEME_SIZE) != 0)
        return "it starts with neither tcp:// nor ipc://";
    size_t size = strlen(endpoint + SCHEME_SIZE);
    if (size >= sizeof((struct sockaddr_un){0}).sun_path)
        return "its path is too long for a socket";
    return size ? NULL : "it has no path";
}

const char *url_split(const char *url, struct address *address) {
    *address = (struct address){0};
    const char *start = strstr(url, "://");
    if (!start)
        return "it has no scheme";
    start += strlen("://");
    const char *end = start + strcspn(start, "/?#");
    const char *user_end = memrchr(start, '@', (size_t)(end - start));
    start = user_end ? user_end + 1 : start;
    int size = (int)LESSER(end - start, (ptrdiff_t)sizeof(struct endpoint));
    bool has_port = memchr(start, ':', (size_t)size) && end[-1] != ']';
    const char *usual_port = starts_with(url, "https") ? ":443" : ":80";
    char host_port[sizeof(struct endpoint) + sizeof ":443"];
    snprintf(host_port, sizeof host_port, "%.*s%s", size, start, has_port ? "" : usual_port);
    return split_tcp(host_port, address);
}

/* The message shows the endpoint as it was `typed`. */
static covey_status check(const char *endpoint, const char *typed, bool to_listen,
                          covey_error *error) {
    struct address address;
    const char *fault = endpoint_split(endpoint, &address);
    if (!fault && !to_listen && strcmp(address.host, "*") == 0)
        fault = "nobody can connect to the host *";
    if (!fault)
        return COVEY_OK;
    return FAIL(error, COVEY_BAD_REQUEST, "%s is not an endpoint like tcp://127.0.0.1:7001: %s",
                quote(covey_text(typed)).text, fault);
}

covey_status endpoint_check(const char *endpoint, bool to_listen, covey_error *error) {
    return check(endpoint, endpoint, to_listen, error);
}

covey_status endpoint_read(const char *typed, bool to_listen, struct endpoint *endpoint,
                           covey_error *error) {
    /* Text that is cut here is longer than any endpoint, so the check refuses it. */
    snprintf(endpoint->text, sizeof endpoint->text, "%s%s", strstr(typed, "://") ? "" : "tcp://",
             typed);
    return check(endpoint->text, typed, to_listen, error);
}
