/* Making responses. Out of memory, these leave `response` NULL, and the connection is closed.
 * Private to src/http. */
#ifndef COVEY_HTTP_RESPOND_H
#define COVEY_HTTP_RESPOND_H

#include "http/exchange.h"

void respond(struct exchange *exchange, unsigned code, const char *type,
             struct MHD_Response *response);
/* These two take the text. */
void respond_text(struct exchange *exchange, unsigned code, const char *type, struct buffer *text);
void respond_json(struct exchange *exchange, struct buffer *json);
/* {"status", "message"}, with the code that fits the status unless `code` is given. */
void respond_status(struct exchange *exchange, unsigned code, covey_status status,
                    covey_bytes message);
/* These two refuse the request, and say so in the debug log. */
void respond_error(struct exchange *exchange, const covey_error *error);
void respond_error_code(struct exchange *exchange, unsigned code, const covey_error *error);
void respond_header(struct exchange *exchange, const char *name, const char *value);

#endif
