/* A whole cluster in one thread: the real cache, cluster and codec, over a virtual clock, a seeded
 * network and a source whose values carry versions. The same seed gives the same run. */
#ifndef COVEY_TESTS_SIM_H
#define COVEY_TESTS_SIM_H

#include "base/random.h"
#include "base/timers.h"
#include "cluster/cluster.h"

enum {
    MOST_NODES = 112,
    MOST_KEYS = 64,
    COUNTERS = 4,
    MOST_NEAR_CLIENTS = 70,
    ANY_KEY = -1,
    TRACE_LINES = 2000
};

#define DOWN_AFTER (2 * SECOND)
#define WRITE_TIMEOUT (5 * SECOND)
#define HOLD (600 * MILLISECOND)

struct sim;

struct event {
    struct timer timer;
    struct node *node; /* if set, the event waits while that node is frozen */
    /* It frees the event. `cancelled` means that the run is over. */
    void (*run)(struct sim *sim, struct event *event, bool cancelled);
};

struct node {
    struct sim *sim;
    int index;
    char name[8];
    char endpoint[32];
    struct log log;
    micros clock_offset;

    struct cache *cache; /* NULL while it is not running */
    struct cluster *cluster;
    struct group *group;
    unsigned run;             /* counts its starts and stops */
    bool listed;              /* in the latest member list */
    bool members[MOST_NODES]; /* its own list, which outlasts a restart */
    bool was_stranger; /* it has been missing from some node's list since the cluster last healed */
    bool has_started;  /* this run has met its peers, or given up on them */
    bool meets[MOST_NODES]; /* those that had started, and were in contact all through its start */
    bool lacks_list;        /* discovery has failed, so it starts with none */
    bool leaving;
    bool host_down; /* it stopped without closing its connections, and refuses none */
    micros stopped_at;
    micros apart_until;          /* when it last may have been out of contact with a running node */
    micros leases_excused_until; /* it has stopped while out of contact, and its leases may still
                                    run */
    micros frozen_until;
    micros tick_at;
    struct list connections; /* that it has dialled */
    struct list loads;
};

struct near_client {
    struct sim *sim;
    int index;
    unsigned run;
    int drift; /* of its clock, in percent */
    micros clock_offset;
    micros frozen_until;
    micros cut_until;
    struct near *near;
    struct near_lease *leases[MOST_NODES];
};

struct key {
    unsigned version; /* at the source */
    unsigned floor;   /* no read that starts now, on any node, may see an older version */
    struct buffer set_ranks;
    int writes; /* under way, fills and touches too */
    unsigned writes_begun;
    micros written_at;
    int loading;
    micros load_began;
    covey_value *last_read;
    uint64_t token; /* the latest that was given, unless it has been released */
    micros claimed_at;
    micros held_until; /* at least */
};

struct sim {
    uint64_t seed;
    uint64_t random;
    micros now;
    struct timers events;
    struct reader reader;

    struct policy policy;
    bool lacks_source; /* clients compute the values, and swap */
    unsigned ring_points;
    int node_count;
    struct node nodes[MOST_NODES];
    int key_count;
    struct key keys[MOST_KEYS];
    struct list open_writes;
    int near_client_count;
    struct near_client near_clients[MOST_NEAR_CLIENTS];
    bool strangers_hidden; /* a fault may have kept a node from hearing of one that it does not list
                            */

    bool keeps_counters; /* nothing is to happen that could lose one */
    unsigned last_seen[COUNTERS];
    unsigned counter_starts[COUNTERS];
    micros counting_since[COUNTERS];
    struct buffer replaced; /* a bool for each number that an increment has tried to store */

    double loss;     /* the chance that a message is lost */
    double slowness; /* the chance that one takes long */
    micros lag;      /* added to every message's time */
    double source_failure;
    micros load_time;                             /* the longest */
    micros cut_until[MOST_NODES][MOST_NODES];     /* nothing gets from the first to the second */
    micros stalled_until[MOST_NODES][MOST_NODES]; /* connections that the first has dialled stall */
    micros troubled_until;
    micros lost_at;
    micros changed_at; /* when a node last logged a change */

    int open_requests;
    unsigned long loads, messages[PEER_OP_COUNT], reads_checked, hot_reads, clean_writes,
        listing_writes, racing_writes, fills_kept, fills_refused, increments, near_hits,
        hot_near_copies, notifications, swaps_made;
    covey_status last_status;
    size_t last_unreached;
    micros last_write_time;

    bool tracing;
    int traced_key;
    unsigned trace_count;
    char (*trace)[240]; /* the last TRACE_LINES, while tracing */
    bool failed;
    int failed_key;
    char failure[256];
};

/* sim.c */

/* With a faultless network and no nodes yet. */
struct sim *sim_new(uint64_t seed);
void sim_destroy(struct sim *sim);
/* Runs events for that long, or until a check fails. */
void sim_run(struct sim *sim, micros duration);
/* A zeroed event of `size` bytes that starts with a struct event. */
void *sim_schedule(struct sim *sim, size_t size, micros at, struct node *node,
                   void (*run)(struct sim *, struct event *, bool));
PRINTF_LIKE(3, 4) void sim_trace(struct sim *sim, int key, const char *format, ...);
PRINTF_LIKE(3, 4) void sim_fail(struct sim *sim, int key, const char *format, ...);
void sim_print_trace(const struct sim *sim);
void *sim_allocate(size_t size);

static inline bool sim_chance(struct sim *sim, double chance) {
    return random_fraction(&sim->random) < chance;
}

/* From 0 up to, and not including, `bound`. */
static inline int64_t sim_below(struct sim *sim, int64_t bound) {
    return (int64_t)(random_next(&sim->random) % (uint64_t)bound);
}

/* node.c */

/* Lists `count` more nodes and starts them. */
void sim_add_nodes(struct sim *sim, int count);
/* With the list that it last had. */
void node_start(struct node *node);
void node_crash(struct node *node, bool host_down);
void node_configure(struct node *node, micros down_after, micros handoff_time);
/* Gives its group the sim's policy as that is now. */
void node_reload(struct node *node);
void node_leave(struct node *node);
void node_freeze(struct node *node, micros duration);
/* Takes the group out of the node's config for that long, or until it restarts. */
void node_remove_group(struct node *node, micros duration);
/* Gives the node the latest member list, whether it runs or not. */
void node_learn_members(struct node *node);
/* Everything that a node does happens between these two. The second checks its budgets. */
void node_begin(struct node *node, struct deferred_work *work);
void node_finish(struct node *node, struct deferred_work *work);

static inline bool node_is_awake(const struct node *node) {
    return node->cache && node->sim->now >= node->frozen_until;
}

static inline bool node_can_be_asked(const struct node *node) {
    return node_is_awake(node) && group_is_open(node->group);
}

/* network.c */

micros network_latency(struct sim *sim);
struct transport network_transport(struct node *node);
/* Closes the connections to and from a node that has stopped. */
void network_forget(struct node *node);
/* Resets the connection that `from` has dialled to `to`, if there is one. */
void network_break(struct node *from, const struct node *to);
/* Nothing gets from the one to the other. */
void network_cut(struct node *from, struct node *to, micros duration);
/* The connections that `from` dials to `to` stall. */
void network_stall(struct node *from, struct node *to, micros duration);
bool network_is_clear(const struct node *a, const struct node *b);

/* source.c */

void source_start_loads(void *context, struct group *group, struct list *loads);
/* True if the cluster has been steady, and free of faults, since a little before then. */
bool sim_is_calm_since(struct sim *sim, micros since);
void source_fail_loads(struct node *node, struct deferred_work *work);
struct key_name {
    char text[8];
};
struct key_name key_name(int key);
/* Some versions are the absence of a row. */
bool version_is_absent(int key, unsigned version);
struct value {
    unsigned version;
    bool was_set;
    micros born; /* no earlier than the moment from which its lifetime counts */
};
void value_print(struct buffer *buffer, int key, const struct value *value);
bool value_parse(covey_bytes bytes, int key, struct value *value);

/* client.c */

/* A request to a node. Its end checks that the reply is in time, and has a cause if it is a
 * failure. It returns false if the node has stopped, so that the client never got the reply. */
struct asking {
    struct node *node;
    unsigned run;
    micros began;
    micros deadline;
};
struct asking begin_asking(struct node *node, micros timeout);
bool end_asking(const struct asking *asking, covey_status status);

void key_begin_write(struct key *key);
void key_end_write(const struct sim *sim, struct key *key, bool done);

static inline bool key_is_unwritten_since(const struct key *key, micros since) {
    return key->writes == 0 && key->written_at < since;
}

/* Judges a value that a request was given. `floor` is the key's from when it was sent. */
void check_value(const struct asking *asking, int key, unsigned floor, const struct answer *answer);

void check_not_found(const struct asking *asking, int key, unsigned floor);
void client_read(struct node *node, int key, micros timeout);
void client_claim(struct node *node, int key, micros timeout);
/* Changes the source and then writes. False for a set or a swap of a version that is an absence. A
 * swap expects the last value that was read. */
bool client_write(struct node *node, enum write_kind kind, int key, int key_count);

/* near_client.c */

struct near_client *near_client_add(struct sim *sim, int drift);
void near_clients_destroy(struct sim *sim);
/* True for a hit. Otherwise it asks the node. */
bool near_client_read(struct near_client *client, struct node *node, int key);
/* At that time, every copy that any client would serve is judged. */
void near_clients_look_at(struct sim *sim, micros at);
void near_client_freeze(struct near_client *client, micros duration);
void near_client_cut(struct near_client *client, micros duration);
/* A new one takes its place. */
void near_client_stop(struct near_client *client, bool in_order);

/* notify.c */

void source_notify(struct sim *sim, int key);

/* computation.c */

void computation_start(const struct asking *claim, int index, uint64_t token);

/* swaps.c */

/* end_asking, and true if the swap has a result. */
bool end_swap(const struct asking *asking, const struct write *write);
void client_touch(struct node *node, int index);
void client_increment(struct node *node, int counter);

/* history.c */

/* Changes the key at the source. */
unsigned history_next_version(struct key *key);
/* A set may win over any write that began before this call. */
void history_end_set(struct key *key, unsigned version);
/* The latest write that the value may outlast. */
unsigned history_rank(const struct key *key, const struct value *value);
/* The write of that version has been answered. */
void history_add_write(struct sim *sim, struct key *key, unsigned version,
                       const covey_names *unreached);
/* What binds a read of this node's that began then, beside the key's `floor` at that time. */
unsigned history_floor(const struct key *key, const struct node *node, micros began);
void history_note_lists(struct sim *sim);
void history_node_started(struct node *node);
void history_node_stopped(struct node *node);
/* Every node has been in contact for 2 s, so the writes that missed some now bind them too. */
void history_bind_all(struct sim *sim);

/* scenario.c */

/* Plays the seed's own mix of settings, requests and faults. */
void scenario_play(struct sim *sim);
/* Increments through orderly restarts and changes of the member list, which must lose nothing. */
void scenario_play_counters(struct sim *sim);

#endif
