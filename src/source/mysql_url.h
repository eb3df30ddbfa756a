/* The URL of a MySQL or MariaDB server.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_MYSQL_URL_H
#define COVEY_SOURCE_MYSQL_URL_H

#include "base/buffer.h"
#include "source/settings.h"

enum url_part {
    URL_USER,
    URL_PASSWORD,
    URL_HOST,
    URL_PORT,
    URL_DATABASE,
    URL_SOCKET,
    URL_SSL_MODE,
    URL_PART_COUNT
};

enum tls_mode { TLS_OFF, TLS_REQUIRED, TLS_VERIFY_CA, TLS_VERIFY_IDENTITY };

struct my_url {
    struct buffer parts[URL_PART_COUNT]; /* decoded; `data` is NULL for one that is left out */
    unsigned port;
    enum tls_mode tls;
};

/* Reads `url` and `ca_file`, and gives COVEY_BAD_REQUEST for a mistake in them. The caller calls
 * my_url_free in any case. */
covey_status my_url_read(struct my_url *url, const struct source_settings *settings,
                         covey_error *error);
void my_url_free(struct my_url *url);

#endif
