/* What the gateway's files share. An exchange is one request and its response.
 *
 * One thread runs libmicrohttpd and makes every call on it. A request that has to wait is suspended
 * and holds no thread; whoever finishes it puts it on a list, and the gateway's thread resumes it.
 * All else here belongs to that thread. */
#ifndef COVEY_HTTP_EXCHANGE_H
#define COVEY_HTTP_EXCHANGE_H

#include "cache/read.h"
#include "http/settings.h"
#include "node/state.h"

#include <microhttpd.h>

/* docs/http.md states these. */
enum { MOST_CONNECTIONS = 8192, MOST_PARKED = 6144, IDLE_SECONDS = 30 };
#define MOST_HELD (512 * MIB) /* in bodies on their way in or out */
#define SMALL_BODY (4 * KIB)  /* is never refused */

struct gateway {
    covey_node *node;
    int listener;
    struct MHD_Daemon *daemon;
    pthread_t thread;
    bool running;
    atomic_bool stopping;
    micros accept_after;
    struct deferred_work work; /* finished after each pass, so that misses travel together */
    size_t exchanges;
    size_t parked;
    size_t held;
    struct {
        bool waited; /* in this pass */
        uint64_t idle_passes;
    } tls;

    struct http_settings *settings;
    _Atomic(struct http_settings *) committed; /* left here by a reload */
    struct http_settings *prepared;            /* the reloading thread's */

    pthread_mutex_t lock; /* over the next two */
    struct list finished;
    int wakeup;
};

enum method { METHOD_GET, METHOD_PUT, METHOD_DELETE, METHOD_OTHER }; /* HEAD counts as GET */

struct exchange {
    struct gateway *gateway;
    struct MHD_Connection *connection;
    enum method method;
    /* Called when the request has come in whole, and again after each resumption, until there is a
     * response. */
    void (*proceed)(struct exchange *exchange);
    unsigned code; /* 0 until there is a response */
    struct MHD_Response *response;
    size_t held;

    struct group *group;
    struct buffer key;
    struct buffer body;
    uint64_t received;
    uint64_t largest_body; /* 0 if the body is to be ignored */
    micros timeout;
    micros ttl;

    struct read read;
    struct write write;
    struct list link; /* of the gateway's `finished` */
    atomic_size_t *waiting;
};

static inline int socket_of(struct MHD_Connection *connection) {
    return MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
}

/* gateway.c */

/* The terms in force. */
struct http_settings *gateway_settings(struct gateway *gateway);

/* tls.c */

/* libmicrohttpd's callback for a connection's start and end. */
void tls_follow(void *context, struct MHD_Connection *connection, void **slot,
                enum MHD_ConnectionNotificationCode event);
/* Call it once for each pass. True if the last ones have only tried handshakes in vain. */
bool tls_is_only_waiting(struct gateway *gateway);

/* exchange.c */

/* libmicrohttpd's callbacks, whose first argument is the gateway. */
enum MHD_Result exchange_step(void *context, struct MHD_Connection *connection, const char *path,
                              const char *method, const char *version, const char *upload,
                              size_t *upload_size, void **slot);
void exchange_end(void *context, struct MHD_Connection *connection, void **slot,
                  enum MHD_RequestTerminationCode reason);

/* A request's header, or NULL. */
const char *exchange_header(const struct exchange *exchange, const char *name);

/* Counts a body against MOST_HELD until the exchange ends. Gives COVEY_OVERLOADED at the bound. */
covey_status exchange_hold(struct exchange *exchange, size_t size, covey_error *error);

/* Suspends the exchange until exchange_finish, which is for any thread. `then` makes the response.
 * False, with a refusal as the response, if it cannot wait. */
bool exchange_park(struct exchange *exchange, void (*then)(struct exchange *exchange));
void exchange_finish(struct exchange *exchange);

/* respond.c. Out of memory, these leave `response` NULL, and the connection is closed. */

void respond(struct exchange *exchange, unsigned code, const char *type,
             struct MHD_Response *response);
/* Takes the text. */
void respond_text(struct exchange *exchange, unsigned code, const char *type, struct buffer *text);
void respond_json(struct exchange *exchange, struct buffer *json);
/* {"status", "message"}, with the code that fits the status unless `code` is given. */
void respond_status(struct exchange *exchange, unsigned code, covey_status status,
                    covey_bytes message);
void respond_error(struct exchange *exchange, const covey_error *error);
void respond_header(struct exchange *exchange, const char *name, const char *value);

/* routes.c */

/* Looks at a request's line and headers, and sets either `proceed` or the response. `path` is still
 * percent-encoded. */
void route(struct exchange *exchange, const char *path);

/* keys.c. Each sets `proceed`, or fails. */

/* `rest` is the path after the base path and its slash. */
covey_status begin_key_request(struct exchange *exchange, const char *rest, covey_error *error);
covey_status begin_lookup(struct exchange *exchange, covey_error *error);

/* value.c. Both respond with `read.answer`. */

void respond_value(struct exchange *exchange);
void respond_lookup(struct exchange *exchange);

/* metrics.c */

void respond_metrics(struct exchange *exchange);

/* The build makes these from status.html, status.css and status.js. */
extern const covey_bytes status_html, status_css, status_js;

#endif
