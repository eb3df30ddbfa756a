#include "sim/steps.h"

#include "cache/read.h"
#include "unit/check.h"

struct sim *settled_cluster(int size) {
    struct sim *sim = sim_new(1);
    sim_add_nodes(sim, size);
    sim_run(sim, SECOND);
    return sim;
}

void read_all_now(struct sim *sim, int node) {
    for (int key = 0; key < sim->key_count; key++)
        client_read(&sim->nodes[node], key, 5 * SECOND);
}

void delete_all_now(struct sim *sim, int node) {
    for (int key = 0; key < sim->key_count; key++)
        assert_true(client_write(&sim->nodes[node], WRITE_DELETE, key, 1));
}

void read_all(struct sim *sim, int node) {
    read_all_now(sim, node);
    sim_run(sim, 100 * MILLISECOND);
}

void write_all(struct sim *sim, int node) {
    delete_all_now(sim, node);
    sim_run(sim, 100 * MILLISECOND);
}

bool sees_owner(struct sim *sim, int asked, int key, int owner) {
    struct node_name name = cache_owner(sim->nodes[asked].group, covey_text(key_name(key).text));
    return strcmp(name.text, sim->nodes[owner].name) == 0;
}

int key_of(struct sim *sim, int node) {
    int key = 0;
    while (!sees_owner(sim, 0, key, node))
        key++;
    return key;
}

void finish(struct sim *sim) {
    assert_string_equal(sim->failure, "");
    assert_int_equal(sim->open_requests, 0);
    sim_destroy(sim);
}

void cut_both_ways(struct sim *sim, int one, int other, micros duration) {
    network_cut(&sim->nodes[one], &sim->nodes[other], duration);
    network_cut(&sim->nodes[other], &sim->nodes[one], duration);
}

void give_list(struct sim *sim, int node, unsigned members) {
    for (int i = 0; i < sim->node_count; i++)
        sim->nodes[i].listed = members >> i & 1;
    node_learn_members(&sim->nodes[node]);
}
