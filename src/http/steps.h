/* A request's steps: its head, its body in pieces, perhaps a wait, and its response. These are
 * libmicrohttpd's callbacks, and their first argument is the http_context. Private to src/http. */
#ifndef COVEY_HTTP_STEPS_H
#define COVEY_HTTP_STEPS_H

#include "http/context.h"

enum MHD_Result exchange_step(void *context, struct MHD_Connection *connection, const char *path,
                              const char *method, const char *version, const char *upload,
                              size_t *upload_size, void **slot);
void exchange_end(void *context, struct MHD_Connection *connection, void **slot,
                  enum MHD_RequestTerminationCode reason);

#endif
