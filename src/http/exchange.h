/* An exchange is one request and its response. Private to src/http. */
#ifndef COVEY_HTTP_EXCHANGE_H
#define COVEY_HTTP_EXCHANGE_H

#include "http/context.h"
#include "service/get.h"
#include "service/write.h"

enum method { METHOD_GET, METHOD_PUT, METHOD_DELETE, METHOD_OTHER }; /* HEAD counts as GET */

enum access {
    ACCESS_OPEN,
    ACCESS_FIGURES, /* needs the token, if there is one */
    ACCESS_DATA,    /* the same, and on a node with keys there has to be one */
};

struct exchange {
    /* exchange.c */
    struct http_context *context;
    struct MHD_Connection *connection;
    struct http_connection *state;
    enum method method;
    struct open_request request;
    size_t body_bytes[2]; /* by direction */

    /* Set by routes.c and keys.c. It is called when the request has come in whole, and again in
     * each pass in which the exchange is not suspended, until there is a response. */
    void (*proceed)(struct exchange *exchange);

    enum access access; /* routes.c */

    /* steps.c */
    struct buffer body;
    uint64_t received;

    /* keys.c. While the exchange waits, the thread that finishes it writes `answer` or `write`. */
    struct group *group;
    struct buffer key;
    uint64_t largest_body; /* 0 if the body is to be ignored */
    micros timeout;
    micros ttl;
    struct answer answer;
    struct parked_gets gets;
    struct pending_write write;

    /* waiting.c */
    struct get_queue *queue; /* while a get waits, and has not been cancelled */
    struct list in_queue;
    struct list in_finished;
    bool may_suspend;
    bool is_watched;
    struct list in_to_probe;
    micros probe_at; /* 0 unless it is in that list */

    /* respond.c */
    unsigned code; /* 0 until there is a response */
    struct MHD_Response *response;
};

/* NULL when out of memory. */
struct exchange *exchange_new(struct http_context *context, struct MHD_Connection *connection,
                              const char *method);
void exchange_destroy(struct exchange *exchange);

/* A request's header, or NULL. */
const char *exchange_header(const struct exchange *exchange, const char *name);

/* Counts a body against the bound for its direction, or gives COVEY_OVERLOADED. */
covey_status exchange_hold(struct exchange *exchange, enum direction direction, size_t size,
                           covey_error *error);
/* Frees the request's body. */
void exchange_drop_body(struct exchange *exchange);

#endif
