/* A closed-loop load on a loopback port, with one client cost for every server.
 *
 *   loadgen DIALECT PORT MODE NAME=NUMBER...
 *
 *   get        reads keys at random
 *   walk       reads each key once
 *   set        writes each key once
 *   overwrite  writes keys at random
 *   churn      writes a new key in every tenth request, and in the others reads one of the latest
 *
 * `struct options` has the names. The load ends once its time is up. Except in `churn`, a miss is
 * fatal. It prints its figures as JSON. */
#include "bench/dialects.h"

#include "base/latencies.h"
#include "base/random.h"

#include <err.h>
#include <inttypes.h>
#include <math.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { MOST_DEPTH = 256, MOST_BATCH = 1000, MOST_CONNECTIONS = 256, MOST_KEY_SIZE = 250 };
enum { CHURN_PERIOD = 10, MOST_OVER_MEAN = 16 };

enum mode { GET, WALK, SET, OVERWRITE, CHURN, MODE_COUNT };

struct options {
    uint64_t connections;
    uint64_t depth; /* requests in flight on each */
    uint64_t batch; /* keys in a get */
    uint64_t first; /* key's number */
    uint64_t keys;
    uint64_t ms;
    uint64_t value_size;
    /* For writes: */
    uint64_t key_size;
    uint64_t mixed; /* 1: value sizes are exponential, and `value_size` is their mean */
    uint64_t ttl;   /* in seconds */
};

struct connection {
    int socket;
    struct buffer in;
    micros sent[MOST_DEPTH]; /* replies are taken to come in order */
    size_t asked;
    size_t answered;
};

struct run {
    const struct dialect *dialect;
    enum mode mode;
    struct options options;
    char *value;
    micros end;

    uint64_t random;
    uint64_t requests;
    uint64_t taken;   /* keys that have come in order */
    uint64_t written; /* bytes of keys and values */
    size_t in_flight;
    struct buffer out;
    struct latencies latencies;
    struct connection connections[MOST_CONNECTIONS];
};

static void format_key(char *key, size_t size, uint64_t number) {
    key[0] = 'k';
    for (size_t at = size - 1; at > 0; at--, number /= 10)
        key[at] = (char)('0' + number % 10);
}

static uint64_t next_key(struct run *run, bool is_set) {
    const struct options *options = &run->options;
    if (run->mode == WALK || run->mode == SET)
        return options->first + run->taken++;
    if (run->mode == CHURN && is_set)
        return options->first + options->keys + run->taken++;
    return options->first + run->taken + random_next(&run->random) % options->keys;
}

static void put_set(struct run *run) {
    const struct options *options = &run->options;
    char key[MOST_KEY_SIZE];
    uint64_t number = next_key(run, true);
    format_key(key, options->key_size, number);
    double share = options->mixed ? -log(1 - random_fraction(&number)) : 1;
    size_t size = (size_t)((double)options->value_size * LESSER(share, MOST_OVER_MEAN));
    run->dialect->put_set(&run->out, bytes_of(key, options->key_size), bytes_of(run->value, size),
                          (unsigned)options->ttl);
    run->written += options->key_size + size;
}

static void put_get(struct run *run) {
    char keys[MOST_BATCH * KEY_SIZE];
    for (size_t i = 0; i < run->options.batch; i++)
        format_key(keys + i * KEY_SIZE, KEY_SIZE, next_key(run, false));
    run->dialect->put_get(&run->out, keys, run->options.batch);
}

static bool has_keys_left(const struct run *run) {
    return run->mode == CHURN || run->taken < run->options.keys;
}

static void send_requests(struct run *run, struct connection *connection, size_t count,
                          micros now) {
    buffer_reset(&run->out);
    for (; count > 0 && now < run->end && has_keys_left(run); count--) {
        if (run->mode == CHURN ? run->requests++ % CHURN_PERIOD == 0 : run->mode >= SET)
            put_set(run);
        else
            put_get(run);
        connection->sent[connection->asked++ % MOST_DEPTH] = now;
        run->in_flight++;
    }
    if (run->out.failed || (run->out.size && send(connection->socket, run->out.data, run->out.size,
                                                  MSG_NOSIGNAL) != (ssize_t)run->out.size))
        err(1, "cannot send");
}

static bool has_word(covey_bytes reply, const char *word) {
    return memmem(reply.data, reply.size, word, strlen(word));
}

static bool is_stored(covey_bytes reply) {
    return bytes_are(reply, "+OK\r\n") || bytes_are(reply, "STORED\r\n") ||
           has_word(reply, "\242ok");
}

static bool is_miss(covey_bytes reply) {
    return bytes_are(reply, "$-1\r\n") || bytes_are(reply, "END\r\n") ||
           has_word(reply, "not_found");
}

static void check_reply(const struct run *run, covey_bytes reply) {
    bool is_hit = reply.size > run->options.batch * run->options.value_size;
    bool good = run->mode == CHURN ? is_hit || is_stored(reply) || is_miss(reply)
                : run->mode >= SET ? is_stored(reply)
                                   : is_hit;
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

static bool read_option(struct options *options, const char *text) {
    static const char *const names[] = {
        "connections=", "depth=",      "batch=",    "first=", "keys=",
        "ms=",          "value_size=", "key_size=", "mixed=", "ttl="};
    uint64_t *fields[] = {&options->connections, &options->depth,    &options->batch,
                          &options->first,       &options->keys,     &options->ms,
                          &options->value_size,  &options->key_size, &options->mixed,
                          &options->ttl};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        if (starts_with(text, names[i])) {
            *fields[i] = number(text + strlen(names[i]));
            return true;
        }
    }
    return false;
}

static bool read_arguments(struct run *run, int argc, char **argv) {
    static const char *const modes[] = {"get", "walk", "set", "overwrite", "churn"};
    struct options *options = &run->options;
    bool good = argc > 3 && (run->dialect = dialect_find(argv[1]));
    while (good && strcmp(argv[3], modes[run->mode]) != 0)
        good = ++run->mode < MODE_COUNT;
    options->key_size = KEY_SIZE;
    for (int i = 4; good && i < argc; i++)
        good = read_option(options, argv[i]);
    return good && options->connections <= MOST_CONNECTIONS && options->depth <= MOST_DEPTH &&
           options->batch <= MOST_BATCH && options->keys > 0 && options->key_size > 0 &&
           options->key_size <= MOST_KEY_SIZE;
}

int main(int argc, char **argv) {
    static struct run run;
    const struct options *options = &run.options;
    if (!read_arguments(&run, argc, argv))
        errx(2, "see the top of loadgen.c for the arguments");
    run.value = calloc(MOST_OVER_MEAN, options->value_size + 1);
    run.random = random_seed();
    int epoll = epoll_create1(0);
    for (size_t i = 0; i < options->connections; i++)
        connect_to(&run, &run.connections[i], (uint16_t)number(argv[2]), epoll);

    micros start = clock_now();
    run.end = start + micros_from_ms(options->ms);
    for (size_t i = 0; i < options->connections; i++)
        send_requests(&run, &run.connections[i], options->depth, clock_now());
    while (run.in_flight > 0) {
        struct epoll_event events[MOST_CONNECTIONS];
        int count = epoll_wait(epoll, events, MOST_CONNECTIONS, 20000);
        if (count <= 0)
            errx(1, "no reply has come");
        for (int i = 0; i < count; i++)
            read_replies(&run, events[i].data.ptr);
    }
    printf("{\"keys\": %" PRIu64 ", \"us\": %" PRId64 ", \"p50\": %" PRId64 ", \"p99\": %" PRId64
           ", \"taken\": %" PRIu64 ", \"written\": %" PRIu64 "}\n",
           run.latencies.count * options->batch, clock_now() - start,
           latencies_quantile(&run.latencies, 0.5), latencies_quantile(&run.latencies, 0.99),
           run.taken, run.written);
    return 0;
}
