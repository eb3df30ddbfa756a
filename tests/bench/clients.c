/* Reads keys that a server on loopback already has, through its C client.
 *
 *   clients Covey PORT KEYS THREADS MS   the threads share a client, whose near cache has them all
 *   clients Redis PORT KEYS THREADS MS   each thread has a connection, as hiredis requires */
#include "base/bytes.h"
#include "bench/threads.h"

#include <covey/covey.h>
#include <err.h>
#include <hiredis/hiredis.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { ROOM_FOR_ALL = 256 * MIB, BATCH = 100, MOST_PASSES = 1000 };

static void get_from_covey(void *client, const char *key) {
    covey_value *found;
    if (covey_client_get(client, "bench", (covey_bytes){key, KEY_SIZE}, &found, NULL) != COVEY_OK ||
        covey_value_size(found) != VALUE_SIZE)
        errx(1, "a get has failed");
    covey_value_release(found);
}

static void get_from_redis(void *connection, const char *key) {
    redisReply *reply = redisCommand(connection, "GET %b", key, (size_t)KEY_SIZE);
    if (!reply || reply->type != REDIS_REPLY_STRING || reply->len != VALUE_SIZE)
        errx(1, "a GET has failed");
    freeReplyObject(reply);
}

static void read_batch(covey_client *client, unsigned first, unsigned count) {
    char names[BATCH][KEY_SIZE + 1];
    covey_bytes keys[BATCH];
    covey_result results[BATCH];
    covey_error error;
    for (unsigned i = 0; i < count; i++) {
        format_key(names[i], first + i);
        keys[i] = (covey_bytes){names[i], KEY_SIZE};
    }
    if (covey_client_get_many(client, "bench", keys, count, results, &error) != COVEY_OK)
        errx(1, "%s", error.message);
    covey_results_release(results, count);
}

static covey_client *open_with_copies(const char *port, unsigned keys) {
    char endpoint[64];
    covey_client *client;
    covey_error error;
    snprintf(endpoint, sizeof endpoint, "tcp://127.0.0.1:%s", port);
    if (covey_client_open(endpoint, &client, &error) != COVEY_OK ||
        covey_client_set_near_cache(client, ROOM_FOR_ALL, &error) != COVEY_OK)
        errx(1, "%s", error.message);
    for (int pass = 0; covey_client_near_stats(client).entries < keys; pass++) {
        if (pass == MOST_PASSES)
            errx(1, "the near cache does not fill");
        for (unsigned first = 0; first < keys; first += BATCH)
            read_batch(client, first, LESSER(keys - first, (unsigned)BATCH));
    }
    return client;
}

static redisContext *connect_to_redis(const char *port) {
    redisContext *connection = redisConnect("127.0.0.1", (int)strtol(port, NULL, 10));
    if (!connection || connection->err)
        errx(1, "cannot connect to Redis");
    return connection;
}

int main(int argc, char **argv) {
    void *contexts[MOST_THREADS];
    size_t threads = argc == 6 ? strtoul(argv[4], NULL, 10) : 0;
    if (threads == 0 || threads > MOST_THREADS)
        errx(2, "see the top of clients.c for the arguments");
    unsigned keys = (unsigned)strtoul(argv[3], NULL, 10);
    covey_client *client = strcmp(argv[1], "Covey") == 0 ? open_with_copies(argv[2], keys) : NULL;
    for (size_t i = 0; i < threads; i++)
        contexts[i] = client ? (void *)client : connect_to_redis(argv[2]);
    read_in_threads(client ? get_from_covey : get_from_redis, contexts, threads, keys, false,
                    micros_from_ms(strtoul(argv[5], NULL, 10)));
    covey_client_close(client);
    return 0;
}
