/* The parts of a message about a mistake in a config. */
#ifndef COVEY_CONFIG_MESSAGE_H
#define COVEY_CONFIG_MESSAGE_H

#include "base/status.h"

#define REFUSE(error, ...) FAIL(error, COVEY_BAD_REQUEST, __VA_ARGS__)

/* If `status` is COVEY_BAD_REQUEST, puts "file:line: " in front of the message. A line of 0 is
 * left out. */
void message_locate(covey_error *error, covey_status status, const char *file, unsigned line);

/* Names appear in messages, so they may have none. */
bool message_has_control_character(const char *text);

#endif
