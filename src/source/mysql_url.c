#include "source/mysql_url.h"

#include "base/bytes.h"
#include "base/percent.h"
#include "source/kind.h"

#include <stdlib.h>

struct reader {
    struct my_url *url;
    const char *at;
    bool malformed;
};

/* Takes the text up to one of `ends`. */
static void take(struct reader *reader, enum url_part part, const char *ends) {
    struct buffer *text = &reader->url->parts[part];
    size_t size = strcspn(reader->at, ends);
    reader->malformed |= text->data || !percent_decode(text, bytes_of(reader->at, size));
    if (size > 0)
        buffer_append(text, "", 1);
    reader->malformed |= text->failed || (text->data && strlen(text->data) + 1 != text->size);
    reader->at += size;
}

static bool skip(struct reader *reader, const char *text) {
    bool there = starts_with(reader->at, text);
    reader->at += there ? strlen(text) : 0;
    return there;
}

static void take_parameters(struct reader *reader) {
    for (const char *separator = "?"; skip(reader, separator); separator = "&") {
        if (skip(reader, "socket=")) {
            take(reader, URL_SOCKET, "&");
        } else if (skip(reader, "ssl-mode=")) {
            take(reader, URL_SSL_MODE, "&");
            reader->malformed |= !reader->url->parts[URL_SSL_MODE].data;
        } else {
            reader->malformed = true;
        }
    }
}

static bool split(struct my_url *url, const char *text) {
    struct reader reader = {.url = url, .at = text};
    reader.malformed = !skip(&reader, "mysql://") && !skip(&reader, "mariadb://");
    if (strchr(reader.at, '@')) {
        take(&reader, URL_USER, ":@");
        if (skip(&reader, ":"))
            take(&reader, URL_PASSWORD, "@");
        skip(&reader, "@");
    }
    bool bracketed = skip(&reader, "[");
    take(&reader, URL_HOST, bracketed ? "]" : ":/?");
    reader.malformed |= bracketed && !skip(&reader, "]");
    if (skip(&reader, ":"))
        take(&reader, URL_PORT, "/?");
    if (skip(&reader, "/"))
        take(&reader, URL_DATABASE, "?");
    take_parameters(&reader);
    if (reader.malformed || *reader.at)
        return false;
    char *rest = "";
    const char *port = url->parts[URL_PORT].data;
    unsigned long number = port ? strtoul(port, &rest, 10) : 0;
    url->port = (unsigned)number;
    return !*rest && number <= UINT16_MAX;
}

static covey_status choose_tls(struct my_url *url, const char *ca_file, covey_error *error) {
    const char *mode = url->parts[URL_SSL_MODE].data;
    if (!mode)
        url->tls = ca_file ? TLS_VERIFY_IDENTITY : TLS_OFF;
    else if (strcasecmp(mode, "REQUIRED") == 0)
        url->tls = TLS_REQUIRED;
    else if (strcasecmp(mode, "VERIFY_CA") == 0)
        url->tls = TLS_VERIFY_CA;
    else if (strcasecmp(mode, "VERIFY_IDENTITY") == 0)
        url->tls = TLS_VERIFY_IDENTITY;
    else
        return FAIL(error, COVEY_BAD_REQUEST,
                    "ssl-mode in url must be REQUIRED, VERIFY_CA or VERIFY_IDENTITY; leave it out "
                    "for no TLS");
    if (url->tls == TLS_REQUIRED && ca_file)
        return FAIL(error, COVEY_BAD_REQUEST,
                    "ssl-mode=REQUIRED verifies no certificate: write VERIFY_CA, or leave out "
                    "ca_file");
    /* Anyone can get a certificate for some name from one of the system's authorities. */
    if (url->tls == TLS_VERIFY_CA && !ca_file)
        return FAIL(error, COVEY_BAD_REQUEST, "ssl-mode=VERIFY_CA needs a ca_file");
    return COVEY_OK;
}

covey_status my_url_read(struct my_url *url, const struct source_settings *settings,
                         covey_error *error) {
    *url = (struct my_url){0};
    covey_status status = check_url_credentials("url", settings->url, error);
    if (status != COVEY_OK)
        return status;
    if (!split(url, settings->url))
        return FAIL(error, COVEY_BAD_REQUEST,
                    "url is not like mysql://user:password@host:3306/database, with no "
                    "parameters but socket=PATH and ssl-mode=MODE");
    return choose_tls(url, settings->ca_file, error);
}

void my_url_free(struct my_url *url) {
    for (int part = 0; part < URL_PART_COUNT; part++)
        buffer_free(&url->parts[part]);
}
