#include "sim/steps.h"

#include "cache/read.h"
#include "unit/check.h"

struct sim *settled_cluster(int size) {
    struct sim *sim = sim_new(1);
    sim_add_nodes(sim, size);
    sim_run(sim, SECOND);
    return sim;
}

void read_all(struct sim *sim, int node) {
    for (int key = 0; key < sim->key_count; key++)
        client_read(&sim->nodes[node], key, 5 * SECOND);
    sim_run(sim, 100 * MILLISECOND);
}

void write_all(struct sim *sim, int node) {
    for (int key = 0; key < sim->key_count; key++)
        assert_true(client_write(&sim->nodes[node], WRITE_DELETE, key, 1));
    sim_run(sim, 100 * MILLISECOND);
}

int key_of(struct sim *sim, int node) {
    for (int key = 0;; key++) {
        struct node_name owner = cache_owner(sim->nodes[0].group, covey_text(key_name(key).text));
        if (strcmp(owner.text, sim->nodes[node].name) == 0)
            return key;
    }
}

void finish(struct sim *sim) {
    assert_string_equal(sim->failure, "");
    assert_int_equal(sim->open_requests, 0);
    sim_destroy(sim);
}
