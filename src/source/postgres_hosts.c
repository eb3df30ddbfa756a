#include "source/postgres_hosts.h"

#include <netdb.h>
#include <stdio.h>

const char *postgres_option(const PQconninfoOption *options, const char *keyword) {
    for (const PQconninfoOption *at = options; at && at->keyword; at++) {
        if (at->val && strcmp(at->keyword, keyword) == 0)
            return at->val;
    }
    return "";
}

struct host host_of(const PGconn *session) {
    struct host host;
    const char *port = PQport(session);
    snprintf(host.name, sizeof host.name, "%s", PQhost(session));
    snprintf(host.address, sizeof host.address, "%s", PQhostaddr(session));
    snprintf(host.port, sizeof host.port, "%s", port ? port : "");
    return host;
}

bool host_equal(const struct host *a, const struct host *b) {
    return strcmp(a->name, b->name) == 0 && strcmp(a->address, b->address) == 0 &&
           strcmp(a->port, b->port) == 0;
}

/* Copies the list's first item, and steps over it. False if that was the last. */
static bool take_item(const char **list, char *item, size_t size) {
    size_t length = strcspn(*list, ",");
    snprintf(item, size, "%.*s", (int)length, *list);
    bool has_more = (*list)[length] == ',';
    if (has_more)
        *list += length + 1;
    return has_more;
}

/* libpq has checked that the lists are of one length, but for a lone port, which goes for all. */
void hosts_read(struct hosts *hosts, const PQconninfoOption *options) {
    const char *names = postgres_option(options, "host");
    const char *addresses = postgres_option(options, "hostaddr");
    const char *ports = postgres_option(options, "port");
    hosts->count = 0;
    for (bool has_more = true; has_more && hosts->count < MOST_HOSTS;) {
        struct host *host = &hosts->items[hosts->count++];
        has_more = take_item(&names, host->name, sizeof host->name);
        has_more |= take_item(&addresses, host->address, sizeof host->address);
        take_item(&ports, host->port, sizeof host->port);
    }
}

void hosts_print(const struct hosts *hosts, size_t offset, struct buffer *list) {
    for (size_t i = 0; i < hosts->count; i++)
        buffer_print(list, "%s%s", i ? "," : "", (const char *)&hosts->items[i] + offset);
}

bool hosts_have(const struct hosts *hosts, const struct host *host) {
    for (size_t i = 0; i < hosts->count; i++) {
        if (host_equal(&hosts->items[i], host))
            return true;
    }
    return false;
}

void hosts_append(struct hosts *hosts, const struct host *host) {
    if (hosts->count < MOST_HOSTS)
        hosts->items[hosts->count++] = *host;
}

static void append_other_addresses(struct hosts *hosts, const struct host *host) {
    struct addrinfo *found;
    if (getaddrinfo(host->name, NULL, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found) != 0)
        return;
    for (const struct addrinfo *at = found; at; at = at->ai_next) {
        struct host other = *host;
        if (getnameinfo(at->ai_addr, at->ai_addrlen, other.address, sizeof other.address, NULL, 0,
                        NI_NUMERICHOST) == 0 &&
            !host_equal(&other, host))
            hosts_append(hosts, &other);
    }
    freeaddrinfo(found);
}

/* An item with neither name nor address is the default socket, whose path libpq has filled in. */
static bool stands_for(const struct host *item, const struct host *host) {
    bool has_place = item->address[0] ? strcmp(item->address, host->address) == 0
                     : item->name[0]  ? strcmp(item->name, host->name) == 0
                                      : !host->address[0];
    const char *port = item->port[0] || !host->port[0] ? item->port : "5432"; /* as libpq 18 says */
    return has_place && strcmp(port, host->port) == 0;
}

void hosts_remove(struct hosts *hosts, const struct host *host) {
    struct hosts before = *hosts;
    hosts->count = 0;
    for (const struct host *item = before.items; item < before.items + before.count; item++) {
        if (!stands_for(item, host))
            hosts_append(hosts, item);
        else if (!item->address[0] && host->address[0])
            append_other_addresses(hosts, host);
    }
}
