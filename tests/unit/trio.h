/* Three real nodes in one thread, which move only when the test says so. Unlike the simulator, the
 * rig allocates nothing once it is made, and lets a test change a message on its way.
 *
 * It asserts that every request ends once and by its deadline, that what a node sends decodes, and
 * that budgets hold. While `judging`, it also asserts that no read sees a value older than a write
 * that was acknowledged before the read began. */
#ifndef COVEY_TESTS_TRIO_H
#define COVEY_TESTS_TRIO_H

#include "cache/read.h"
#include "cluster/cluster.h"

enum { TRIO = 3, TRIO_KEYS = 8, TRIO_ALL = 7, MOST_ERRANDS = 512, MOST_MESSAGES = 1024 };

#define TRIO_DOWN_AFTER (2 * SECOND)
#define TRIO_TIMEOUT (5 * SECOND)

struct trio_node {
    struct trio *trio;
    char name[2];
    char endpoint[16];
    struct cache *cache; /* NULL while it is stopped */
    struct cluster *cluster;
    struct group *group;
    unsigned run;        /* counts its starts and stops */
    bool cut_off;        /* messages to and from it vanish */
    link_id links[TRIO]; /* the latest to each node */
    struct list loads;   /* that have read the source, and not yet reported */
};

struct message {
    struct trio_node *dialler;
    struct trio_node *listener; /* NULL if no node has the endpoint */
    unsigned dialler_run;
    link_id link;
    enum peer_op op; /* of a reply only */
    bool is_reply;
    bool forged; /* so it need not decode */
    struct buffer frame;
};

struct way_back {
    struct reply_path path;
    struct message reply; /* all but the frame */
    uint64_t id;
    unsigned replies;
    bool in_use;
};

/* A client's read or write. */
struct errand {
    struct trio *trio;
    struct read read;
    struct write write;
    micros deadline;
    int first, count; /* its keys */
    unsigned versions[TRIO_KEYS];
    bool done;
    covey_status status;
    enum via via;
    size_t unreached;
};

struct trio {
    micros now;
    uint64_t random;
    struct policy policy;
    struct reader reader;
    struct log log;
    struct trio_node nodes[TRIO];
    bool judging;
    unsigned stalls; /* this many more values find their peer behind with its reading */

    /* Optional: sees each message just before it arrives, and may replace its frame. */
    void (*intercept)(void *context, struct trio_node *to, enum peer_op op,
                      struct message *message);
    void *context;

    unsigned versions[TRIO_KEYS]; /* at the source */
    unsigned floors[TRIO_KEYS];   /* no read that starts now may see an older version */
    size_t errand_count;
    struct errand errands[MOST_ERRANDS];
    size_t sent, delivered;
    struct message messages[MOST_MESSAGES];
    struct way_back ways[MOST_MESSAGES];
};

/* trio.c */

/* With the three running and settled. A policy field that is left out gets a roomy default. */
struct trio *trio_new(struct policy policy);
void trio_destroy(struct trio *trio);

/* `members` has a bit for each node that is listed. These two fail only for lack of memory, and a
 * node that could not start is left stopped. */
covey_status trio_start(struct trio_node *node, unsigned members);
covey_status trio_list(struct trio_node *node, unsigned members);
void trio_stop(struct trio_node *node);
void trio_leave(struct trio_node *node);

/* Everything that a node does happens between these two. */
void trio_begin(struct trio_node *node, struct deferred_work *work);
void trio_finish(struct trio_node *node, struct deferred_work *work);

/* Lets time pass, with its ticks, messages and loads. */
void trio_wait(struct trio *trio, micros duration);
/* Waits until the running nodes all see each other and have handed their entries over. */
void trio_settle(struct trio *trio);
uint64_t trio_counter(struct trio_node *node, enum counter counter);

/* trio_network.c */

struct transport trio_transport(struct trio_node *node);
/* Delivers the oldest message. False if there is none. */
bool trio_deliver(struct trio *trio);
/* Takes the frame. */
void trio_post(struct trio *trio, struct message message);
void trio_link_event(struct trio_node *dialler, link_id link, enum link_event event);

/* trio_clients.c */

covey_bytes trio_key(int key);
/* The first key that the node takes to be the owner's. */
int trio_key_of(struct trio_node *node, const struct trio_node *owner);
struct errand *trio_get(struct trio_node *node, int key);
/* Changes the source and then writes. A flush takes all the keys and a set one. */
struct errand *trio_write(struct trio_node *node, enum write_kind kind, int first, int count);
/* Waits for the errand's reply. */
covey_status trio_await(struct errand *errand);
/* Asserts that each running node gives the right answer for each key. */
void trio_read_all(struct trio *trio);

void trio_take_loads(void *context, struct group *group, struct list *loads);
void trio_report_loads(struct trio_node *node);

#endif
