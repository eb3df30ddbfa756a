/* The source, and the check of "one load". A load reads the row at once and reports it later, which
 * is the order that a write can get between. */
#include "sim/sim.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

struct loading {
    struct event event;
    struct list link;
    covey_load *load; /* NULL once its node has stopped */
    int key;
    unsigned version;
};

struct key_name key_name(int key) {
    struct key_name name;
    memcpy(name.text, "k000", sizeof "k000");
    for (int at = 3; at > 0; at--, key /= 10)
        name.text[at] = (char)('0' + key % 10);
    return name;
}

bool version_is_absent(int key, unsigned version) {
    return (version + (unsigned)key) % 7 == 6;
}

void value_print(struct buffer *buffer, int key, const struct value *value) {
    buffer_print(buffer, "%s %c%u %" PRId64 " %*s", key_name(key).text, value->was_set ? 's' : 'v',
                 value->version, value->born, (int)(value->version * 37 % 5) * 20, "");
}

bool value_parse(covey_bytes bytes, int key, struct value *value) {
    char text[256] = "";
    char *rest;
    bytes_copy(text, bytes_of(bytes.data, LESSER(bytes.size, sizeof text - 1)));
    value->was_set = text[strlen("k000 ")] == 's';
    value->version = (unsigned)strtoul(text + strlen("k000 v"), &rest, 10);
    value->born = strtoll(rest, NULL, 10);
    struct buffer expected = {0};
    value_print(&expected, key, value);
    bool exact = bytes_equal(bytes, buffer_bytes(&expected));
    buffer_free(&expected);
    return exact;
}

/* Every node that runs has settled, and sees as down just those that do not. */
static bool is_steady(struct sim *sim) {
    size_t stopped = 0;
    for (int i = 0; i < sim->node_count; i++)
        stopped += sim->nodes[i].listed && !sim->nodes[i].cache;
    for (int i = 0; i < sim->node_count; i++) {
        struct node *node = &sim->nodes[i];
        struct cluster_health health =
            node->cache ? cluster_health(node->cluster) : (struct cluster_health){0};
        if (node->cache && (!health.settled || health.peers_down != stopped))
            return false;
    }
    return true;
}

bool sim_is_calm_since(struct sim *sim, micros since) {
    return sim->troubled_until + 2 * SECOND < since && sim->changed_at + SECOND < since &&
           is_steady(sim);
}

static void check_one_load(struct node *node, int index) {
    struct sim *sim = node->sim;
    struct key *key = &sim->keys[index];
    if (key->loading > 0 && key_is_unwritten_since(key, key->load_began) &&
        sim_is_calm_since(sim, key->load_began))
        sim_fail(sim, index, "%s loads %s while it is being loaded", node->name,
                 key_name(index).text);
    if (key->loading++ == 0)
        key->load_began = sim->now;
}

static void finish(struct sim *sim, struct event *event, bool cancelled) {
    struct loading *loading = (struct loading *)event;
    struct node *node = event->node;
    if (!cancelled && loading->load) {
        struct buffer value = {0};
        value_print(&value, loading->key, &(struct value){loading->version, false, sim->now});
        if (sim_chance(sim, sim->source_failure))
            covey_load_fail(loading->load, "the source has failed");
        else if (!version_is_absent(loading->key, loading->version))
            covey_load_give(loading->load, buffer_bytes(&value));
        buffer_free(&value);
        sim_trace(sim, loading->key, "%s has loaded %s v%u: %s", node->name,
                  key_name(loading->key).text, loading->version,
                  covey_status_name(loading->load->status));
        sim->keys[loading->key].loading--;
        list_remove(&loading->link);

        struct list loads;
        struct deferred_work work;
        list_init(&loads);
        list_append(&loads, &loading->load->link);
        node_begin(node, &work);
        cache_loaded(&work, &loads);
        node_finish(node, &work);
    }
    free(loading);
}

void source_start_loads(void *context, struct group *group, struct list *loads) {
    (void)group;
    struct node *node = context;
    struct sim *sim = node->sim;
    for (struct list *at; node->cache && (at = list_take(loads));) {
        struct loading *loading = sim_schedule(
            sim, sizeof *loading, sim->now + 1 + sim_below(sim, sim->load_time), node, finish);
        loading->load = OWNER_OF(at, covey_load, link);
        const char *digits = loading->load->key.data;
        loading->key = (digits[2] - '0') * 10 + digits[3] - '0';
        loading->version = sim->keys[loading->key].version;
        list_append(&node->loads, &loading->link);
        sim->loads++;
        sim_trace(sim, loading->key, "%s starts to load %s and reads v%u", node->name,
                  key_name(loading->key).text, loading->version);
        check_one_load(node, loading->key);
    }
}

void source_fail_loads(struct node *node, struct deferred_work *work) {
    struct list loads;
    list_init(&loads);
    for (struct list *at; (at = list_take(&node->loads));) {
        struct loading *loading = OWNER_OF(at, struct loading, link);
        covey_load_fail(loading->load, "stopped");
        list_append(&loads, &loading->load->link);
        node->sim->keys[loading->key].loading--;
        loading->load = NULL;
    }
    cache_loaded(work, &loads);
    work_finish(work);
}
