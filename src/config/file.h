/* Reading a config file, or a file that it names.
 *
 * Private to src/config. */
#ifndef COVEY_CONFIG_FILE_H
#define COVEY_CONFIG_FILE_H

#include "base/buffer.h"

/* Stops just past DOCUMENT_MOST_BYTES, since the file may be a device or a pipe with no end. A
 * message calls the file `what`. */
covey_status file_read(const char *path, const char *what, struct buffer *text, covey_error *error);

#endif
