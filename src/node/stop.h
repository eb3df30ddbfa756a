/* For a program that must stop its node while a reload is stuck, in a file or a name lookup that
 * cannot be interrupted. Unlike covey_node_stop, both may be called during covey_node_reload. */
#ifndef COVEY_NODE_STOP_H
#define COVEY_NODE_STOP_H

#include <covey/node.h>

/* Refuses every reload that has not begun to take effect, and waits for one that has. */
void node_end_reloads(covey_node *node);

/* After node_end_reloads: stops the node as covey_node_stop does, in its place, but frees nothing
 * that a reload reads. The process is to end next. */
void node_shut_down(covey_node *node);

#endif
