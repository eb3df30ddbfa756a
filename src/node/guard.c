#include "node/guard.h"

#include "base/thread.h"
#include "wire/socket.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#define ZAP_ENDPOINT "inproc://zeromq.zap.01"
#define ZAP_DOMAIN "covey"
#define BETWEEN_WARNINGS SECOND

/* ZMQ_ZAP_ENFORCE_DOMAIN: with no handler, a handshake fails. The name is a draft's, and Debian's
 * header leaves it out, but every libzmq since 4.2.3 takes the number. */
enum { OPTION_FAIL_CLOSED = 93 };

/* The frames of a request (ZeroMQ RFC 27). */
enum { ZAP_VERSION, ZAP_ID, ZAP_DOMAIN_AT, ZAP_ADDRESS, ZAP_ROUTING_ID, ZAP_MECHANISM, ZAP_KEY };

struct zap_request {
    char frames[ZAP_KEY + 1][64];
    size_t sizes[ZAP_KEY + 1];
};

struct keyring {
    size_t count;
    struct grant grants[]; /* their `file` is not to be used */
};

struct guard {
    covey_node *node;
    void *socket; /* the handler's thread closes it */
    pthread_t thread;
    micros quiet_until;
    struct keyring *next;

    pthread_mutex_t lock;
    struct keyring *keyring;
};

static enum role role_of(struct guard *guard, const char *key) {
    struct grant wanted = {0};
    if (!key || strlen(key) != CURVE_KEY_TEXT)
        return ROLE_NONE;
    memcpy(wanted.key.text, key, CURVE_KEY_TEXT);
    pthread_mutex_lock(&guard->lock);
    const struct grant *found = bsearch(&wanted, guard->keyring->grants, guard->keyring->count,
                                        sizeof wanted, grant_compare);
    enum role role = found ? found->role : ROLE_NONE;
    pthread_mutex_unlock(&guard->lock);
    return role;
}

/* A client may send a property of this name too, but the handler's takes precedence. */
enum role guard_role(struct guard *guard, const zmq_msg_t *frame) {
    return guard ? role_of(guard, zmq_msg_gets(frame, "User-Id")) : ROLE_PEER;
}

/* False once the context has ended. */
static bool receive(void *socket, struct zap_request *request) {
    *request = (struct zap_request){0};
    int more = 1;
    for (size_t at = 0, size = sizeof more; more; at = LESSER(at + 1, ZAP_KEY)) {
        int got = (int)TEMP_FAILURE_RETRY(
            zmq_recv(socket, request->frames[at], sizeof request->frames[at] - 1, 0));
        if (got < 0 || zmq_getsockopt(socket, ZMQ_RCVMORE, &more, &size) != 0)
            return false;
        request->sizes[at] = LESSER((size_t)got, sizeof request->frames[at] - 1);
    }
    return true;
}

static void note_refusal(struct guard *guard, const struct zap_request *request, const char *key) {
    micros now = clock_now();
    node_count(guard->node, NODE_KEYS_REFUSED, 1);
    if (now >= guard->quiet_until) {
        guard->quiet_until = now + BETWEEN_WARNINGS;
        LOG_WARN(&guard->node->log,
                 "refused a connection from %s: its public key %s is not allowed",
                 request->frames[ZAP_ADDRESS], key);
    }
}

static void answer(struct guard *guard, const struct zap_request *request) {
    struct curve_key key = {0};
    if (strcmp(request->frames[ZAP_MECHANISM], "CURVE") == 0 &&
        request->sizes[ZAP_KEY] == CURVE_KEY_BYTES)
        zmq_z85_encode(key.text, (const uint8_t *)request->frames[ZAP_KEY], CURVE_KEY_BYTES);
    bool admitted = role_of(guard, key.text) != ROLE_NONE;
    if (!admitted)
        note_refusal(guard, request, key.text);
    const covey_bytes reply[] = {
        covey_text("1.0"),
        bytes_of(request->frames[ZAP_ID], request->sizes[ZAP_ID]),
        covey_text(admitted ? "200" : "400"),
        covey_text(""), /* the status in words */
        covey_text(admitted ? key.text : ""),
        covey_text(""), /* metadata */
    };
    for (size_t i = 0; i < COUNT_OF(reply); i++)
        zmq_send(guard->socket, reply[i].data, reply[i].size,
                 i + 1 < COUNT_OF(reply) ? ZMQ_SNDMORE : 0);
}

static void *run(void *argument) {
    struct guard *guard = argument;
    for (struct zap_request request; receive(guard->socket, &request);)
        answer(guard, &request);
    zmq_close(guard->socket);
    return NULL;
}

struct guard *guard_new(covey_node *node) {
    struct guard *guard = malloc(sizeof *guard);
    if (!guard)
        return NULL;
    *guard = (struct guard){.node = node, .socket = zmq_socket(node->zmq, ZMQ_REP)};
    pthread_mutex_init(&guard->lock, NULL);
    bool has_keys = guard_prepare(guard, &node->first_config->security);
    guard_commit(guard);
    if (has_keys && guard->socket && socket_set(guard->socket, ZMQ_LINGER, 0) &&
        zmq_bind(guard->socket, ZAP_ENDPOINT) == 0 &&
        thread_start(&guard->thread, "covey-auth", run, guard))
        return guard;
    if (guard->socket)
        zmq_close(guard->socket);
    pthread_mutex_destroy(&guard->lock);
    free(guard->keyring);
    free(guard);
    return NULL;
}

void guard_destroy(struct guard *guard) {
    if (!guard)
        return;
    pthread_join(guard->thread, NULL);
    pthread_mutex_destroy(&guard->lock);
    free(guard->keyring);
    free(guard->next);
    free(guard);
}

bool guard_protect(const struct guard *guard, void *socket) {
    const struct curve_key *secret = &guard->node->first_config->security.pair.secret;
    return zmq_setsockopt(socket, ZMQ_ZAP_DOMAIN, ZAP_DOMAIN, strlen(ZAP_DOMAIN)) == 0 &&
           socket_set(socket, OPTION_FAIL_CLOSED, 1) && socket_set(socket, ZMQ_CURVE_SERVER, 1) &&
           zmq_setsockopt(socket, ZMQ_CURVE_SECRETKEY, secret->text, sizeof secret->text) == 0;
}

bool guard_prepare(struct guard *guard, const struct security_config *security) {
    if (!guard)
        return true;
    size_t size = security->grant_count * sizeof(struct grant);
    free(guard->next);
    guard->next = malloc(sizeof(struct keyring) + size);
    if (!guard->next)
        return false;
    guard->next->count = security->grant_count;
    bytes_copy(guard->next->grants, bytes_of(security->grants, size));
    return true;
}

void guard_commit(struct guard *guard) {
    if (!guard)
        return;
    pthread_mutex_lock(&guard->lock);
    struct keyring *old = guard->keyring;
    guard->keyring = guard->next;
    pthread_mutex_unlock(&guard->lock);
    guard->next = NULL;
    free(old);
}
