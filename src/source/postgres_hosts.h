/* The hosts that a connection is to try, in order, as libpq's three parallel lists have them.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_HOSTS_H
#define COVEY_SOURCE_POSTGRES_HOSTS_H

#include "base/buffer.h"

#include <libpq-fe.h>

enum { MOST_HOSTS = 32 };

/* An empty field stands for libpq's default. */
struct host {
    char name[256];
    char address[64];
    char port[8];
};

struct hosts {
    struct host items[MOST_HOSTS];
    size_t count;
};

/* The value of a connection's option, or "". */
const char *postgres_option(const PQconninfoOption *options, const char *keyword);

/* The one that the session is trying now. */
struct host host_of(const PGconn *session);
bool host_equal(const struct host *a, const struct host *b);

void hosts_read(struct hosts *hosts, const PQconninfoOption *options);
/* Appends the field at `offset` of each, with commas between them. */
void hosts_print(const struct hosts *hosts, size_t offset, struct buffer *list);

bool hosts_have(const struct hosts *hosts, const struct host *host);
/* It does nothing if the list is full. */
void hosts_append(struct hosts *hosts, const struct host *host);
/* Takes one from host_of out of the list. Other addresses of its name stay, which takes a lookup.
 */
void hosts_remove(struct hosts *hosts, const struct host *host);

#endif
