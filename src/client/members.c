#include "client/members.h"

#include "base/hash.h"
#include "client/servers.h"

#include <stdlib.h>

#define REFRESH_INTERVAL (5 * SECOND)
#define UNSETTLED_INTERVAL SECOND /* while a node is down or keys are moving */

struct listed_node {
    char name[LIMIT_NAME + 1];
    struct endpoint endpoint; /* empty if it is not one to connect to */
    unsigned weight;
};

/* The nodes that are up, in order of name. */
struct listing {
    struct listed_node *nodes;
    size_t count;
    unsigned points;
};

bool members_begin_refresh(covey_client *client) {
    micros now = clock_now();
    if (!client->routes || now < client->members.refresh_at)
        return false;
    client->members.refresh_at = now + REFRESH_INTERVAL;
    return true;
}

/* `node` is zeroed. */
static bool read_node(const msgpack_object *fields, struct listed_node *node) {
    covey_bytes text;
    uint64_t weight = read_count(fields, "weight");
    if (!read_flag(read_field(fields, "up")) || weight == 0 || weight > MOST_RING_POINTS ||
        !read_name(read_field(fields, "name"), &text))
        return false;
    bytes_copy(node->name, text);
    node->weight = (unsigned)weight;
    if (read_bytes(read_field(fields, "endpoint"), &text) && text.size < sizeof node->endpoint.text)
        bytes_copy(node->endpoint.text, text);
    if (endpoint_check(node->endpoint.text, false, NULL) != COVEY_OK)
        node->endpoint.text[0] = '\0';
    return true;
}

static int by_name(const void *left, const void *right) {
    return strcmp(((const struct listed_node *)left)->name,
                  ((const struct listed_node *)right)->name);
}

/* Either way, the caller frees the nodes. */
static bool read_listing(const msgpack_object *view, struct listing *listing) {
    const msgpack_object *nodes = read_field(view, "nodes");
    uint64_t points = read_count(view, "ring_points");
    if (read_length(nodes) == 0 || read_length(nodes) > LIMIT_NAMES || points == 0 ||
        points > MOST_RING_POINTS ||
        !(listing->nodes = calloc(read_length(nodes), sizeof *listing->nodes)))
        return false;
    listing->points = (unsigned)points;
    uint64_t weights = 0;
    for (size_t i = 0; i < read_length(nodes); i++) {
        if (read_node(read_item(nodes, i), &listing->nodes[listing->count]))
            weights += listing->nodes[listing->count++].weight;
    }
    qsort(listing->nodes, listing->count, sizeof *listing->nodes, by_name);
    return weights * points <= MOST_RING_POINTS;
}

static bool update_ring(struct members *members, const struct listing *listing) {
    if (listing->count == 0)
        return false;
    uint64_t digest = listing->points;
    for (size_t i = 0; i < listing->count; i++)
        digest = hash_bytes(covey_text(listing->nodes[i].name), digest + listing->nodes[i].weight);
    if (members->servers && digest == members->digest)
        return true;

    struct member *list = calloc(listing->count, sizeof *list);
    struct server **servers = calloc(listing->count, sizeof(struct server *));
    for (size_t i = 0; list && i < listing->count; i++)
        list[i] = (struct member){listing->nodes[i].name, NULL, listing->nodes[i].weight};
    struct ring ring;
    bool is_built = list && servers && ring_build(&ring, list, listing->count, listing->points);
    free(list);
    if (!is_built) {
        free(servers);
        return false;
    }
    ring_free(&members->ring);
    free(members->servers);
    members->ring = ring;
    members->servers = servers;
    members->digest = digest;
    return true;
}

static void unlist_all(covey_client *client) {
    LIST_EACH (at, &client->servers)
        server_of(at)->is_listed = false;
}

static void assign(covey_client *client, size_t member, struct server *server) {
    client->members.servers[member] = server;
    if (server)
        server->is_listed = true;
}

/* The known members come first, so that none of their servers is reused for a new one. */
static void assign_servers(covey_client *client, const struct listing *listing) {
    const struct listed_node *nodes = listing->nodes;
    unlist_all(client);
    for (size_t i = 0; i < listing->count; i++)
        assign(client, i, servers_find(client, nodes[i].name, nodes[i].endpoint.text));
    for (size_t i = 0; i < listing->count; i++) {
        if (!client->members.servers[i] && nodes[i].endpoint.text[0])
            assign(client, i, servers_add_member(client, nodes[i].name, nodes[i].endpoint.text));
    }
}

void members_update(covey_client *client, const msgpack_object *view) {
    struct members *members = &client->members;
    struct listing listing = {0};
    members->were_asked = true;
    if (client->routes && read_listing(view, &listing) && update_ring(members, &listing)) {
        assign_servers(client, &listing);
        if (!read_flag(read_field(view, "settled")) ||
            listing.count < read_length(read_field(view, "nodes")))
            members->refresh_at = LESSER(members->refresh_at, clock_now() + UNSETTLED_INTERVAL);
    }
    free(listing.nodes);
}

void members_forget(covey_client *client) {
    unlist_all(client);
    ring_free(&client->members.ring);
    free(client->members.servers);
    client->members = (struct members){0};
}

struct server *members_owner(const covey_client *client, covey_bytes key) {
    const struct members *members = &client->members;
    if (!members->servers)
        return NULL;
    return members->servers[members->ring.points[ring_find(&members->ring, key)].member];
}
