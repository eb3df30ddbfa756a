/* A real ROUTER on a thread of its own, which plays a loader or a node as a test tells it. */
#ifndef COVEY_TESTS_MOCK_H
#define COVEY_TESTS_MOCK_H

#include "base/clock.h"
#include "wire/endpoint.h"
#include "wire/reply.h"

#include <pthread.h>
#include <stdatomic.h>

/* Long enough that only a bug runs into it. */
#define FOREVER (60 * SECOND)

struct mock_request {
    uint64_t id;
    bool is_ping;
    const msgpack_object *root;
};

enum mock_action {
    MOCK_REPLY,
    MOCK_IGNORE,
    MOCK_HOLD,    /* keep the reply back */
    MOCK_RELEASE, /* send the reply that was kept back, and then this one */
    MOCK_DIE,     /* close the socket */
};

struct mock;

/* Runs on the mock's thread, where cmocka's assertions must not be used. */
typedef enum mock_action mock_handler(struct mock *mock, const struct mock_request *request,
                                      struct buffer *reply);

struct mock {
    /* The test's. The endpoint may be left empty for mock_start to choose. */
    mock_handler *handle;
    const void *context;
    struct endpoint endpoint;
    bool is_direct;     /* take a message with no envelope too, as a node does */
    atomic_bool frozen; /* count requests, and do nothing else */

    atomic_uint requests; /* other than pings */
    atomic_uint pings;

    void *zmq;
    void *socket;
    pthread_t thread;
    pthread_mutex_t lock;
    struct buffer latest;
};

void mock_start(struct mock *mock);
/* A stopped mock can be started again, on the same endpoint. */
void mock_stop(struct mock *mock);

/* The latest request that was not a ping, as JSON, cut to fit. */
struct mock_text {
    char text[256];
};
struct mock_text mock_latest(struct mock *mock);

/* Answers a get, or each key of an mget, with the key itself, and other requests with
 * {"unreached": []}. */
mock_handler mock_echo;
/* Answers with [id, and the msgpack at `context`, a covey_bytes that starts with the header of the
 * whole array. */
mock_handler mock_canned;
mock_handler mock_ignore;
mock_handler mock_die;

/* A loopback port that refuses connections or, if `listening`, accepts them and stays silent as a
 * frozen process does. Returns the descriptor to close. */
int dead_port(bool listening, struct endpoint *endpoint);

/* Waits until the counter has reached `least`. */
void await_count(const atomic_uint *counter, unsigned least);

#endif
