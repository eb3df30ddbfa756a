/* Three real nodes in one thread, which move only when the test says so. Unlike the simulator, the
 * rig allocates nothing once it is made, and lets a test change a message on its way.
 *
 * It asserts that every request ends once and by its deadline, that what a node sends decodes, and
 * that budgets hold. While `judging`, it also asserts that no read sees a value older than a write
 * that was acknowledged before the read began. */
#ifndef COVEY_TESTS_CLUSTER_RIG_H
#define COVEY_TESTS_CLUSTER_RIG_H

#include "cache/read.h"
#include "cluster/cluster.h"

enum { RIG_NODES = 3, RIG_KEYS = 8, ALL_NODES = 7, MOST_REQUESTS = 512, MOST_MESSAGES = 1024 };

#define RIG_DOWN_AFTER (2 * SECOND)
#define RIG_TIMEOUT (5 * SECOND)

struct rig_node {
    struct cluster_rig *rig;
    char name[2];
    char endpoint[16];
    struct cache *cache; /* NULL while it is stopped */
    struct cluster *cluster;
    struct group *group;
    struct group *plain;      /* a group with no source, whose values are not judged */
    unsigned run;             /* counts its starts and stops */
    bool cut_off;             /* messages to and from it vanish */
    link_id links[RIG_NODES]; /* the latest to each node */
    struct list loads;        /* that have read the source, and not yet reported */
};

struct message {
    struct rig_node *dialler;
    struct rig_node *listener; /* NULL if no node has the endpoint */
    unsigned dialler_run;
    link_id link;
    enum peer_op op; /* of a reply only */
    bool is_reply;
    bool forged; /* so it need not decode */
    struct buffer frame;
};

struct rig_reply_path {
    struct reply_path path;
    struct message reply; /* all but the frame */
    uint64_t id;
    unsigned replies;
    bool in_use;
};

/* A client's read or write. */
struct rig_request {
    struct cluster_rig *rig;
    struct read read;
    struct write write;
    micros deadline;
    int first, count; /* its keys */
    unsigned versions[RIG_KEYS];
    bool done;
    covey_status status;
    enum via via;
    size_t unreached;
    bool has_value;
};

struct cluster_rig {
    micros now;
    uint64_t random;
    struct policy policy;
    struct reader reader;
    struct log log;
    struct rig_node nodes[RIG_NODES];
    bool judging;
    unsigned stalls; /* this many more values find their peer behind with its reading */

    /* Optional: sees each message just before it arrives, and may replace its frame. */
    void (*intercept)(void *context, struct rig_node *to, enum peer_op op, struct message *message);
    void *context;

    unsigned versions[RIG_KEYS]; /* at the source */
    unsigned floors[RIG_KEYS];   /* no read that starts now may see an older version */
    uint64_t tokens[RIG_KEYS];   /* the last that a claim got */
    size_t request_count;
    struct rig_request requests[MOST_REQUESTS];
    size_t sent, delivered;
    struct message messages[MOST_MESSAGES];
    struct rig_reply_path return_paths[MOST_MESSAGES];
};

/* cluster_rig.c */

/* With the three running and settled. A policy field that is left out gets a roomy default. */
struct cluster_rig *cluster_rig_new(struct policy policy);
void cluster_rig_destroy(struct cluster_rig *rig);

/* `members` has a bit for each node that is listed. These two fail only for lack of memory, and a
 * node that could not start is left stopped. */
covey_status cluster_rig_start(struct rig_node *node, unsigned members);
covey_status cluster_rig_list(struct rig_node *node, unsigned members);
void cluster_rig_stop(struct rig_node *node);
void cluster_rig_leave(struct rig_node *node);

/* Everything that a node does happens between these two. */
void cluster_rig_begin(struct rig_node *node, struct deferred_work *work);
void cluster_rig_finish(struct rig_node *node, struct deferred_work *work);

/* Lets time pass, with its ticks, messages and loads. */
void cluster_rig_wait(struct cluster_rig *rig, micros duration);
/* Waits until the running nodes all see each other and have handed their entries over. */
void cluster_rig_settle(struct cluster_rig *rig);
uint64_t cluster_rig_counter(struct rig_node *node, enum counter counter);

/* cluster_rig_network.c */

struct transport cluster_rig_transport(struct rig_node *node);
/* Delivers the oldest message. False if there is none. */
bool cluster_rig_deliver(struct cluster_rig *rig);
/* Takes the frame. */
void cluster_rig_post(struct cluster_rig *rig, struct message message);
void cluster_rig_link_event(struct rig_node *dialler, link_id link, enum link_event event);

/* cluster_rig_clients.c */

covey_bytes cluster_rig_key(int key);
/* The first key that the node takes to be the owner's. */
int cluster_rig_key_of(struct rig_node *node, const struct rig_node *owner);
struct rig_request *cluster_rig_get(struct rig_node *node, int key);
/* Changes the source and then writes. A flush takes all the keys and a set one. */
struct rig_request *cluster_rig_write(struct rig_node *node, enum write_kind kind, int first,
                                      int count);
/* These two are in the plain group. A swap adds the key, or with `replaces` swaps its one possible
 * value for itself. The other kinds use the key's last token. */
struct rig_request *cluster_rig_claim(struct rig_node *node, int key);
struct rig_request *cluster_rig_use(struct rig_node *node, enum write_kind kind, int key,
                                    bool replaces);
/* Waits for the request's reply. */
covey_status cluster_rig_await(struct rig_request *request);
/* Asserts that each running node gives the right answer for each key. */
void cluster_rig_read_all(struct cluster_rig *rig);

void cluster_rig_take_loads(void *context, struct group *group, struct list *loads);
void cluster_rig_report_loads(struct rig_node *node);

#endif
