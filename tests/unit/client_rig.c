#include "unit/client_rig.h"

#include "base/random.h"
#include "store/entry.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

static const char *const names[MOST_RIG_NODES] = {"a", "b", "c"};

void fail_now(const char *what, const char *file, int line) {
    fprintf(stderr, "%s:%d: failed: %s\n", file, line, what);
    abort();
}

static void getter(void *context, covey_bytes key, covey_load *load) {
    struct nodes *nodes = context;
    nodes->loads++;
    if (key.size >= 4 && memcmp(key.data, "slow", 4) == 0) {
        nodes->slow_loads++;
        AWAIT(nodes->may_load);
    }
    if (bytes_are(key, "broken"))
        covey_load_fail(load, "no luck");
    else if (!bytes_are(key, "missing"))
        covey_load_give(load, key);
}

static void start_node(struct nodes *nodes, size_t index) {
    covey_config *config = covey_config_new();
    require(nodes->count <= MOST_RIG_NODES);
    for (size_t i = 0; i < nodes->count; i++)
        require(!covey_config_add_node(config, names[i], nodes->endpoints[i].text, NULL));
    const char *groups[] = {"g", "plain"};
    for (size_t i = 0; i < COUNT_OF(groups); i++) {
        require(!covey_config_add_group(config, groups[i], 64 * MIB, NULL));
        require(!nodes->option || !covey_config_set_group_option(config, groups[i], nodes->option,
                                                                 nodes->value, NULL));
    }
    require(!covey_config_set_getter(config, "g", getter, nodes, 0, NULL));
    require(!covey_node_start(config, names[index], &nodes->nodes[index], NULL));
}

static bool is_settled(covey_client *client) {
    char *json;
    require(!covey_client_cluster(client, &json, NULL));
    bool settled = strstr(json, "\"settled\":true") && !strstr(json, "\"up\":false");
    free(json);
    return settled;
}

static void settle(const struct nodes *nodes) {
    for (size_t i = 0; i < nodes->count; i++) {
        covey_client *client = open_patient(nodes->endpoints[i].text);
        covey_client_set_routing(client, false);
        AWAIT(is_settled(client));
        covey_client_close(client);
    }
}

void nodes_start(struct nodes *nodes) {
    for (size_t i = 0; i < nodes->count; i++)
        snprintf(nodes->endpoints[i].text, sizeof nodes->endpoints[i].text,
                 "ipc://@covey-client-%" PRIx64, random_seed());
    for (size_t i = 0; i < nodes->count; i++)
        start_node(nodes, i);
    settle(nodes);
}

void nodes_restart(struct nodes *nodes, size_t index) {
    covey_node_leave(nodes->nodes[index]);
    covey_node_stop(nodes->nodes[index]);
    start_node(nodes, index);
    settle(nodes);
}

void nodes_stop(struct nodes *nodes) {
    for (size_t i = 0; i < nodes->count; i++) {
        covey_node_stop(nodes->nodes[i]);
        nodes->nodes[i] = NULL;
    }
}

uint64_t nodes_counter(const struct nodes *nodes, const char *group, const char *name) {
    uint64_t sum = 0;
    for (size_t i = 0; i < nodes->count; i++) {
        uint64_t value;
        require(!covey_node_counter(nodes->nodes[i], group, name, &value, NULL));
        sum += value;
    }
    return sum;
}

covey_client *open_patient(const char *endpoints) {
    covey_client *client;
    require(!covey_client_open(endpoints, &client, NULL));
    covey_client_set_timeout(client, FOREVER / MILLISECOND);
    return client;
}

struct key key_of(const char *prefix, unsigned number) {
    struct key key;
    snprintf(key.text, sizeof key.text, "%s%u", prefix, number);
    return key;
}

/* New keys each time, for a node's hot copy would hide a hop. */
static bool reads_with_no_hop(const struct nodes *nodes, covey_client *client, unsigned *next) {
    uint64_t fetches = nodes_counter(nodes, "g", "peer_fetches");
    for (unsigned end = *next + 64; *next < end; ++*next) {
        struct key key = key_of("warm", *next);
        require_get(client, "g", key.text, key.text);
    }
    return nodes_counter(nodes, "g", "peer_fetches") == fetches;
}

void await_routing(const struct nodes *nodes, covey_client *client) {
    unsigned next = 0;
    AWAIT(reads_with_no_hop(nodes, client, &next));
}

void require_value(covey_value *value, const char *text) {
    require(value && bytes_are(entry_value(value), text));
    covey_value_release(value);
}

void require_get(covey_client *client, const char *group, const char *key, const char *text) {
    covey_value *value;
    covey_error error = {.message = "not found"};
    if (covey_client_get(client, group, covey_text(key), &value, &error) != COVEY_OK)
        fail_now(error.message, __FILE__, __LINE__);
    require_value(value, text);
}

void threads_start(struct threads *threads, size_t count, void *(*run)(void *), void *argument) {
    for (; count > 0; count--)
        require(thread_start(&threads->ids[threads->count++], "test", run, argument));
}

void threads_join(struct threads *threads) {
    while (threads->count > 0)
        pthread_join(threads->ids[--threads->count], NULL);
}
