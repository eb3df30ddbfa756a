/* All of Covey's C API: the client and the embedded node. */
#ifndef COVEY_COVEY_H
#define COVEY_COVEY_H

#include <covey/client.h>
#include <covey/config.h>
#include <covey/node.h>
#include <covey/types.h>

#endif
