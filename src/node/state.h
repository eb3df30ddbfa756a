/* A node's parts. Private to src/node. */
#ifndef COVEY_NODE_STATE_H
#define COVEY_NODE_STATE_H

#include "cluster/cluster.h"
#include "config/config.h"

#include <covey/node.h>
#include <pthread.h>

struct covey_node {
    /* node.c sets these, and they do not change once the node has started. */
    covey_config *first_config; /* for the settings that need a restart */
    void *zmq;
    struct cache *cache;
    struct cluster *cluster;
    struct service *service;
    struct sources *sources;
    struct links *links; /* this and the next are NULL in a node that stands alone */
    struct front *front;
    struct auth *auth;       /* NULL without keys */
    struct gateway *gateway; /* NULL without an HTTP address */
    struct timer_thread *timer_thread;

    /* settings.c */
    struct log log;
    struct node_config self;
    char *name;
    struct discovery *discovery;
    pthread_mutex_t reload_lock; /* held for all of a reload, whose checks may be slow */
    pthread_mutex_t apply_lock;  /* held while one takes effect, and over the next */
    bool reloads_have_ended;
};

#endif
