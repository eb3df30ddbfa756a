/* A closed-loop load on a loopback port, with one client cost for every server.
 *
 *   loadgen DIALECT PORT get|walk|set CONNECTIONS DEPTH BATCH FIRST_KEY KEYS VALUE_SIZE
 * MILLISECONDS
 *
 * `get` draws keys at random until the time is up; `walk` and `set` take each key once, or stop at
 * that time. A reply too short for its values is fatal. It prints its figures as JSON. */
#include "bench/dialects.h"

#include "base/latencies.h"
#include "base/random.h"

#include <err.h>
#include <inttypes.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { MOST_DEPTH = 256, MOST_BATCH = 1000, MOST_CONNECTIONS = 256 };

struct connection {
    int socket;
    struct buffer in;
    micros sent[MOST_DEPTH]; /* replies are taken to come in order */
    size_t asked;
    size_t answered;
};

struct run {
    const struct dialect *dialect;
    bool in_order;
    bool sets;
    size_t batch;
    uint64_t first_key;
    uint64_t key_count;
    covey_bytes value;
    micros end;

    uint64_t random;
    uint64_t taken;
    size_t in_flight;
    struct buffer out;
    struct latencies latencies;
    struct connection connections[MOST_CONNECTIONS];
};

static void format_key(struct run *run, char *key) {
    uint64_t number = run->in_order ? run->taken++ : random_next(&run->random) % run->key_count;
    number += run->first_key;
    key[0] = 'k';
    for (int at = KEY_SIZE - 1; at > 0; at--, number /= 10)
        key[at] = (char)('0' + number % 10);
}

static void send_requests(struct run *run, struct connection *connection, size_t count,
                          micros now) {
    char keys[MOST_BATCH * KEY_SIZE];
    buffer_reset(&run->out);
    for (; count > 0 && now < run->end && run->taken < run->key_count; count--) {
        for (size_t i = 0; i < run->batch; i++)
            format_key(run, keys + i * KEY_SIZE);
        if (run->sets)
            run->dialect->put_set(&run->out, keys, run->value);
        else
            run->dialect->put_get(&run->out, keys, run->batch);
        connection->sent[connection->asked++ % MOST_DEPTH] = now;
        run->in_flight++;
    }
    if (run->out.failed || (run->out.size && send(connection->socket, run->out.data, run->out.size,
                                                  MSG_NOSIGNAL) != (ssize_t)run->out.size))
        err(1, "cannot send");
}

static void check_reply(const struct run *run, covey_bytes reply) {
    bool good = run->sets
                    ? memmem(reply.data, reply.size, "ok", 2) ||
                          memmem(reply.data, reply.size, "OK", 2) || bytes_are(reply, "STORED\r\n")
                    : reply.size > run->batch * run->value.size;
    if (!good)
        errx(1, "a miss or a failure: %s", quote(reply).text);
}

static void read_replies(struct run *run, struct connection *connection) {
    struct buffer *in = &connection->in;
    ssize_t got = buffer_reserve(in, 256 * KIB)
                      ? read(connection->socket, in->data + in->size, in->capacity - in->size)
                      : -1;
    if (got <= 0)
        errx(1, "the connection has ended");
    in->size += (size_t)got;
    micros now = clock_now();
    size_t at = 0;
    size_t count = 0;
    for (size_t size; (size = run->dialect->measure(bytes_of(in->data + at, in->size - at)));
         at += size, count++) {
        check_reply(run, bytes_of(in->data + at, size));
        latencies_add(&run->latencies, now - connection->sent[connection->answered++ % MOST_DEPTH]);
    }
    if (at > 0)
        memmove(in->data, in->data + at, in->size -= at);
    run->in_flight -= count;
    send_requests(run, connection, count, now);
}

static void connect_to(struct run *run, struct connection *connection, uint16_t port, int epoll) {
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int made = connection->socket = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(made, (struct sockaddr *)&address, sizeof address) != 0 ||
        setsockopt(made, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) != 0 ||
        (run->dialect->greet && !run->dialect->greet(made)) ||
        epoll_ctl(epoll, EPOLL_CTL_ADD, made, &(struct epoll_event){EPOLLIN, {.ptr = connection}}))
        err(1, "cannot connect");
}

static uint64_t number(const char *text) {
    return strtoull(text, NULL, 10);
}

int main(int argc, char **argv) {
    static struct run run;
    if (argc != 11 || !(run.dialect = dialect_find(argv[1])) ||
        number(argv[4]) > MOST_CONNECTIONS || number(argv[5]) > MOST_DEPTH ||
        number(argv[6]) > MOST_BATCH || number(argv[8]) == 0)
        errx(2, "see the top of loadgen.c for the arguments");
    run.in_order = strcmp(argv[3], "get") != 0;
    run.sets = strcmp(argv[3], "set") == 0;
    run.batch = number(argv[6]);
    run.first_key = number(argv[7]);
    run.key_count = number(argv[8]);
    run.value = bytes_of(calloc(1, number(argv[9]) + 1), number(argv[9]));
    run.random = random_seed();
    int epoll = epoll_create1(0);
    for (size_t i = 0; i < number(argv[4]); i++)
        connect_to(&run, &run.connections[i], (uint16_t)number(argv[2]), epoll);

    micros start = clock_now();
    run.end = start + micros_from_ms(number(argv[10]));
    for (size_t i = 0; i < number(argv[4]); i++)
        send_requests(&run, &run.connections[i], number(argv[5]), clock_now());
    while (run.in_flight > 0) {
        struct epoll_event events[MOST_CONNECTIONS];
        int count = epoll_wait(epoll, events, MOST_CONNECTIONS, 20000);
        if (count <= 0)
            errx(1, "no reply has come");
        for (int i = 0; i < count; i++)
            read_replies(&run, events[i].data.ptr);
    }
    printf("{\"keys\": %" PRIu64 ", \"us\": %" PRId64 ", \"p50\": %" PRId64 ", \"p99\": %" PRId64
           "}\n",
           run.latencies.count * run.batch, clock_now() - start,
           latencies_quantile(&run.latencies, 0.5), latencies_quantile(&run.latencies, 0.99));
    return 0;
}
