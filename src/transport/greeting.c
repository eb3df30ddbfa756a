#include "transport/greeting.h"

#include "base/bytes.h"
#include "transport/lookup.h"
#include "transport/socket.h"

/* ZMTP's signature and major version. A server answers them with its whole greeting. */
static const uint8_t opening[] = {0xFF, 0, 0, 0, 0, 0, 0, 0, 1, 0x7F, 3};

enum { MECHANISM_AT = 12, MECHANISM_END = 32 };

struct stream {
    void *socket;
    micros deadline;
    uint8_t id[UINT8_MAX];
    int id_size;
};

/* The size of the next piece: 0 when the connection begins or ends, and -1 if none comes. */
static int receive(struct stream *stream, void *data, size_t room) {
    zmq_pollitem_t item = {.socket = stream->socket, .events = ZMQ_POLLIN};
    if (zmq_poll(&item, 1, clock_poll_ms(stream->deadline, clock_now())) < 1)
        return -1;
    stream->id_size = zmq_recv(stream->socket, stream->id, sizeof stream->id, ZMQ_DONTWAIT);
    return stream->id_size < 0 ? -1 : zmq_recv(stream->socket, data, room, ZMQ_DONTWAIT);
}

static enum greeting exchange(struct stream *stream) {
    char greeting[MECHANISM_END + 1] = "";
    if (receive(stream, greeting, 0) != 0 ||
        zmq_send(stream->socket, stream->id, (size_t)stream->id_size, ZMQ_SNDMORE) < 0 ||
        zmq_send(stream->socket, opening, sizeof opening, ZMQ_DONTWAIT) < 0)
        return GREETING_NONE;
    for (int size = 0, got; size < MECHANISM_END; size += got) {
        if ((got = receive(stream, greeting + size, (size_t)(MECHANISM_END - size))) <= 0)
            return GREETING_NONE;
    }
    if (strcmp(greeting + MECHANISM_AT, "CURVE") == 0)
        return GREETING_CURVE;
    return strcmp(greeting + MECHANISM_AT, "NULL") == 0 ? GREETING_OPEN : GREETING_NONE;
}

enum greeting greeting_probe(void *zmq, const char *endpoint, micros deadline) {
    struct endpoint address;
    struct stream stream = {.deadline = deadline};
    if (endpoint_resolve(endpoint, &address, NULL) != COVEY_OK ||
        !(stream.socket = zmq_socket(zmq, ZMQ_STREAM)))
        return GREETING_NONE;
    bool dialled = socket_set(stream.socket, ZMQ_LINGER, 0) &&
                   socket_set(stream.socket, ZMQ_SNDTIMEO, 0) &&
                   socket_set(stream.socket, ZMQ_IPV6, strchr(address.text, '[') != NULL) &&
                   zmq_connect(stream.socket, address.text) == 0;
    enum greeting greeting = dialled ? exchange(&stream) : GREETING_NONE;
    zmq_close(stream.socket);
    return greeting;
}
