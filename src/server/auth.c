#include "server/auth.h"

#include "base/thread.h"
#include "transport/socket.h"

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

struct auth {
    struct service *service;
    const struct curve_key *secret;
    void *socket; /* the handler's thread closes it */
    pthread_t thread;
    micros quiet_until;
    struct keyring *next;

    pthread_mutex_t lock;
    struct keyring *keyring;
};

static enum role role_of(struct auth *auth, const char *key) {
    struct grant wanted = {0};
    if (!key || strlen(key) != CURVE_KEY_TEXT)
        return ROLE_NONE;
    memcpy(wanted.key.text, key, CURVE_KEY_TEXT);
    pthread_mutex_lock(&auth->lock);
    const struct grant *found =
        bsearch(&wanted, auth->keyring->grants, auth->keyring->count, sizeof wanted, grant_compare);
    enum role role = found ? found->role : ROLE_NONE;
    pthread_mutex_unlock(&auth->lock);
    return role;
}

/* A client may send a property of this name too, but the handler's takes precedence. */
enum role auth_role(struct auth *auth, const zmq_msg_t *frame) {
    return auth ? role_of(auth, zmq_msg_gets(frame, "User-Id")) : ROLE_PEER;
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

static void note_refusal(struct auth *auth, const struct zap_request *request, const char *key) {
    micros now = clock_now();
    service_count(auth->service, NODE_KEYS_REFUSED, 1);
    if (now >= auth->quiet_until) {
        auth->quiet_until = now + BETWEEN_WARNINGS;
        LOG_WARN(service_log(auth->service),
                 "refused a connection from %s: its public key %s is not allowed",
                 request->frames[ZAP_ADDRESS], key);
    }
}

static void answer(struct auth *auth, const struct zap_request *request) {
    struct curve_key key = {0};
    if (strcmp(request->frames[ZAP_MECHANISM], "CURVE") == 0 &&
        request->sizes[ZAP_KEY] == CURVE_KEY_BYTES)
        zmq_z85_encode(key.text, (const uint8_t *)request->frames[ZAP_KEY], CURVE_KEY_BYTES);
    bool admitted = role_of(auth, key.text) != ROLE_NONE;
    if (!admitted)
        note_refusal(auth, request, key.text);
    const covey_bytes reply[] = {
        covey_text("1.0"),
        bytes_of(request->frames[ZAP_ID], request->sizes[ZAP_ID]),
        covey_text(admitted ? "200" : "400"),
        covey_text(""), /* the status in words */
        covey_text(admitted ? key.text : ""),
        covey_text(""), /* metadata */
    };
    for (size_t i = 0; i < COUNT_OF(reply); i++)
        zmq_send(auth->socket, reply[i].data, reply[i].size,
                 i + 1 < COUNT_OF(reply) ? ZMQ_SNDMORE : 0);
}

static void *run(void *argument) {
    struct auth *auth = argument;
    for (struct zap_request request; receive(auth->socket, &request);)
        answer(auth, &request);
    zmq_close(auth->socket);
    return NULL;
}

struct auth *auth_new(struct service *service, void *zmq, const struct security_config *security) {
    struct auth *auth = malloc(sizeof *auth);
    if (!auth)
        return NULL;
    *auth = (struct auth){
        .service = service, .secret = &security->pair.secret, .socket = zmq_socket(zmq, ZMQ_REP)};
    pthread_mutex_init(&auth->lock, NULL);
    bool has_keys = auth_prepare(auth, security);
    auth_commit(auth);
    if (has_keys && auth->socket && socket_set(auth->socket, ZMQ_LINGER, 0) &&
        zmq_bind(auth->socket, ZAP_ENDPOINT) == 0 &&
        thread_start(&auth->thread, "covey-auth", run, auth))
        return auth;
    if (auth->socket)
        zmq_close(auth->socket);
    pthread_mutex_destroy(&auth->lock);
    free(auth->keyring);
    free(auth);
    return NULL;
}

void auth_destroy(struct auth *auth) {
    if (!auth)
        return;
    pthread_join(auth->thread, NULL);
    pthread_mutex_destroy(&auth->lock);
    free(auth->keyring);
    free(auth->next);
    free(auth);
}

bool auth_protect(const struct auth *auth, void *socket) {
    const struct curve_key *secret = auth->secret;
    return zmq_setsockopt(socket, ZMQ_ZAP_DOMAIN, ZAP_DOMAIN, strlen(ZAP_DOMAIN)) == 0 &&
           socket_set(socket, OPTION_FAIL_CLOSED, 1) && socket_set(socket, ZMQ_CURVE_SERVER, 1) &&
           zmq_setsockopt(socket, ZMQ_CURVE_SECRETKEY, secret->text, sizeof secret->text) == 0;
}

bool auth_prepare(struct auth *auth, const struct security_config *security) {
    if (!auth)
        return true;
    size_t size = security->grant_count * sizeof(struct grant);
    free(auth->next);
    auth->next = malloc(sizeof(struct keyring) + size);
    if (!auth->next)
        return false;
    auth->next->count = security->grant_count;
    bytes_copy(auth->next->grants, bytes_of(security->grants, size));
    return true;
}

void auth_commit(struct auth *auth) {
    if (!auth)
        return;
    pthread_mutex_lock(&auth->lock);
    struct keyring *old = auth->keyring;
    auth->keyring = auth->next;
    pthread_mutex_unlock(&auth->lock);
    auth->next = NULL;
    free(old);
}
