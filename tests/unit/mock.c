#include "unit/mock.h"

#include "base/random.h"
#include "base/thread.h"
#include "unit/check.h"
#include "wire/json.h"

#include <arpa/inet.h>
#include <inttypes.h>
#include <stdio.h>
#include <zmq.h>

struct message {
    char address[256];
    size_t address_size;
    bool is_delimited;
    struct buffer body;
};

static void send_message(void *socket, const struct message *message) {
    zmq_send(socket, message->address, message->address_size, ZMQ_SNDMORE);
    if (message->is_delimited)
        zmq_send(socket, "", 0, ZMQ_SNDMORE);
    zmq_send(socket, message->body.data, message->body.size, 0);
}

/* Takes what a REP socket would: the sender, an empty frame and the body. Like one, it drops a body
 * that comes alone, unless the mock is direct. */
static bool receive(const struct mock *mock, struct message *message, zmq_msg_t *body) {
    void *socket = mock->socket;
    int size;
    do {
        size = zmq_recv(socket, message->address, sizeof message->address, 0);
        if (size <= 0 || zmq_msg_recv(body, socket, 0) < 0)
            return false;
        message->is_delimited = zmq_msg_more(body);
    } while (!message->is_delimited && !mock->is_direct);
    message->address_size = (size_t)size;
    return !message->is_delimited ||
           (zmq_msg_size(body) == 0 && zmq_msg_recv(body, socket, 0) >= 0);
}

static enum mock_action handle_request(struct mock *mock, const msgpack_object *root,
                                       struct buffer *reply) {
    struct mock_request request = {.root = root};
    covey_bytes operation = {0};
    read_uint(read_item(root, 0), &request.id);
    read_bytes(read_item(root, 1), &operation);
    request.is_ping = bytes_are(operation, "ping");
    if (!request.is_ping) {
        pthread_mutex_lock(&mock->lock);
        buffer_reset(&mock->latest);
        json_put_msgpack(&mock->latest, root);
        buffer_append(&mock->latest, "", 1);
        pthread_mutex_unlock(&mock->lock);
    }
    atomic_fetch_add(request.is_ping ? &mock->pings : &mock->requests, 1);
    buffer_reset(reply);
    return mock->frozen ? MOCK_IGNORE : mock->handle(mock, &request, reply);
}

static void *serve(void *argument) {
    struct mock *mock = argument;
    struct message message = {0};
    struct message held = {0};
    struct reader reader = {0};
    msgpack_object root;
    zmq_msg_t body;
    zmq_msg_init(&body);
    enum mock_action action = MOCK_IGNORE;
    while (
        action != MOCK_DIE && receive(mock, &message, &body) &&
        !reader_decode(&reader, bytes_of(zmq_msg_data(&body), zmq_msg_size(&body)), &root, NULL)) {
        action = handle_request(mock, &root, &message.body);
        if (action == MOCK_HOLD) {
            struct message spare = held;
            held = message;
            message = spare;
        }
        if (action == MOCK_RELEASE)
            send_message(mock->socket, &held);
        if (action == MOCK_RELEASE || action == MOCK_REPLY)
            send_message(mock->socket, &message);
    }
    zmq_msg_close(&body);
    zmq_close(mock->socket);
    reader_free(&reader);
    buffer_free(&message.body);
    buffer_free(&held.body);
    return NULL;
}

void mock_start(struct mock *mock) {
    /* An abstract socket leaves no file, and no other test takes it while the mock is stopped. */
    if (!mock->endpoint.text[0])
        snprintf(mock->endpoint.text, sizeof mock->endpoint.text, "ipc://@covey-mock-%" PRIx64,
                 random_seed());
    pthread_mutex_init(&mock->lock, NULL);
    mock->zmq = zmq_ctx_new();
    mock->socket = zmq_socket(mock->zmq, ZMQ_ROUTER);
    assert_int_equal(zmq_setsockopt(mock->socket, ZMQ_LINGER, &(int){0}, sizeof(int)), 0);
    assert_int_equal(zmq_bind(mock->socket, mock->endpoint.text), 0);
    size_t size = sizeof mock->endpoint.text;
    assert_int_equal(zmq_getsockopt(mock->socket, ZMQ_LAST_ENDPOINT, mock->endpoint.text, &size),
                     0);
    assert_true(thread_start(&mock->thread, "mock", serve, mock));
}

void mock_stop(struct mock *mock) {
    zmq_ctx_shutdown(mock->zmq);
    pthread_join(mock->thread, NULL);
    zmq_ctx_term(mock->zmq);
    pthread_mutex_destroy(&mock->lock);
    buffer_free(&mock->latest);
}

struct mock_text mock_latest(struct mock *mock) {
    struct mock_text latest;
    pthread_mutex_lock(&mock->lock);
    snprintf(latest.text, sizeof latest.text, "%s", mock->latest.data ? mock->latest.data : "");
    pthread_mutex_unlock(&mock->lock);
    return latest;
}

enum mock_action mock_echo(struct mock *mock, const struct mock_request *request,
                           struct buffer *reply) {
    (void)mock;
    const msgpack_object *keys = read_item(request->root, 3);
    covey_bytes operation = {0};
    covey_bytes key = {0};
    read_bytes(read_item(request->root, 1), &operation);
    reply_begin(reply, &request->id, COVEY_OK);
    if (bytes_are(operation, "get")) {
        read_bytes(keys, &key);
        put_bin(reply, key);
    } else if (bytes_are(operation, "mget")) {
        put_array(reply, read_length(keys));
        for (size_t i = 0; read_bytes(read_item(keys, i), &key); i++)
            put_bin(reply, key);
    } else {
        put_map(reply, 1);
        put_text(reply, "unreached");
        put_names(reply, NULL);
    }
    return MOCK_REPLY;
}

enum mock_action mock_canned(struct mock *mock, const struct mock_request *request,
                             struct buffer *reply) {
    const covey_bytes *canned = mock->context;
    buffer_append(reply, canned->data, 1);
    put_uint(reply, request->id);
    buffer_append(reply, (const char *)canned->data + 1, canned->size - 1);
    return MOCK_REPLY;
}

enum mock_action mock_ignore(struct mock *mock, const struct mock_request *request,
                             struct buffer *reply) {
    return request->is_ping ? mock_echo(mock, request, reply) : MOCK_IGNORE;
}

enum mock_action mock_die(struct mock *mock, const struct mock_request *request,
                          struct buffer *reply) {
    return request->is_ping ? mock_echo(mock, request, reply) : MOCK_DIE;
}

int dead_port(bool listening, struct endpoint *endpoint) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof address;
    int port = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    assert_int_equal(bind(port, (struct sockaddr *)&address, size), 0);
    assert_int_equal(getsockname(port, (struct sockaddr *)&address, &size), 0);
    if (listening)
        assert_int_equal(listen(port, 64), 0);
    snprintf(endpoint->text, sizeof endpoint->text, "tcp://127.0.0.1:%d", ntohs(address.sin_port));
    return port;
}

void await_count(const atomic_uint *counter, unsigned least) {
    micros deadline = clock_now() + FOREVER;
    while (*counter < least) {
        assert_true(clock_now() < deadline);
        wakeup_wait(-1, clock_now() + MILLISECOND);
    }
}
