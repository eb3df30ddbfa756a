/* A node's side of client leases: its record against a plain array, and when memory runs out. */
#include "unit/alloc_fault.h"
#include "unit/cache_rig.h"

#include "base/random.h"
#include "cache/client_lease.h"
#include "cache/client_recall.h"
#include "wire/reply.h"

#include <stdio.h>

enum { CLIENTS = 3, KEYS = 300 };

/* It believes what it is sent. */
struct client {
    struct reply_path path;
    struct reader reader;
    uint64_t lease;
    uint64_t serial;
    micros until;
    const micros *now;
    bool holds[KEYS];
};

struct name {
    char text[8];
};

static struct name name_of(int key) {
    struct name name;
    snprintf(name.text, sizeof name.text, "%d", key % KEYS);
    return name;
}

static void take_frame(struct reply_path *path, struct buffer *frame) {
    struct client *client = (struct client *)path;
    struct reply reply;
    if (frame->failed || reply_decode(&client->reader, buffer_bytes(frame), &reply, NULL)) {
        buffer_free(frame);
        return;
    }
    const msgpack_object *keys = read_field(reply.result, "keys");
    uint64_t serial = read_count(reply.result, "serial");
    bool is_exact = !reply.has_id && serial == client->serial + 1 && read_length(keys) > 0;
    if (!is_exact && serial > client->serial)
        memset(client->holds, 0, sizeof client->holds);
    covey_bytes key;
    for (size_t i = 0; read_bytes(read_item(keys, i), &key); i++) {
        struct name name = {{0}};
        bytes_copy(name.text, key);
        client->holds[strtol(name.text, NULL, 10)] = false;
    }
    client->serial = serial;
    if (read_count(reply.result, "lease_ms") > 0) {
        client->lease = read_count(reply.result, "lease");
        client->until = *client->now + micros_from_ms(read_count(reply.result, "lease_ms"));
    }
    buffer_free(frame);
}

static void keep_path(struct reply_path *path) {
    (void)path;
}

struct scene {
    struct cache_rig *rig;
    struct client clients[CLIENTS];
    struct recall_wait wait;
    bool is_waiting;
};

static void renew(struct scene *scene, struct client *client) {
    client_lease_renew(&scene->rig->work, cache_client_leases(scene->rig->cache),
                       &(struct lease_request){1, client->lease, client->serial, &client->path});
    work_finish(&scene->rig->work);
}

static void set_key(struct scene *scene, int key) {
    covey_value *entry = entry_new(covey_text(name_of(key).text), covey_text("value"));
    if (entry)
        cache_set(&scene->rig->work, scene->rig->group, entry, TTL_OF_GROUP, &(struct effect){0});
    covey_value_release(entry);
}

static void scene_open(struct scene *scene) {
    *scene = (struct scene){.rig = cache_rig_new((struct policy){.near_lease = SECOND})};
    struct client_leases *leases = cache_client_leases(scene->rig->cache);
    client_leases_allow(leases, NEVER, client_leases_terms(leases).version);
    for (int i = 0; i < CLIENTS; i++)
        scene->clients[i] =
            (struct client){{NULL, take_frame, keep_path}, .now = &scene->rig->work.now};
    for (int key = 0; key < KEYS; key++)
        set_key(scene, key);
}

static void scene_close(struct scene *scene) {
    cache_rig_destroy(scene->rig);
    for (int i = 0; i < CLIENTS; i++)
        reader_free(&scene->clients[i].reader);
}

static void read_key(struct scene *scene, struct client *client, int key) {
    struct cache_rig *rig = scene->rig;
    struct name name = name_of(key);
    struct answer answer;
    uint64_t holder = client_lease_holder(rig->group, client->lease);
    if (!holder || !cache_hit(&rig->work, rig->group, covey_text(name.text),
                              cache_hash(rig->group, covey_text(name.text)), &answer))
        return;
    if (client_lease_grant(&rig->work, rig->group, covey_text(name.text), &answer, holder) > 0)
        client->holds[key] = true;
    answer_release(&answer);
}

static void end_wait(struct task *task, struct deferred_work *work) {
    (void)work;
    OWNER_OF(task, struct scene, wait.done)->is_waiting = false;
}

/* Of that key, or of all for KEYS. Afterwards no client may be able to serve it. */
static void recall(struct scene *scene, int key) {
    struct cache_rig *rig = scene->rig;
    struct name name = name_of(key);
    scene->wait = (struct recall_wait){.done.run = end_wait, .give_up_at = NEVER};
    scene->is_waiting =
        clients_recall(&rig->work, rig->group, &(covey_bytes){name.text, strlen(name.text)},
                       key < KEYS, &scene->wait);
    for (int i = 0; i < CLIENTS; i++)
        renew(scene, &scene->clients[i]);
    for (int ticks = 0; scene->is_waiting; ticks++) {
        assert_true(alloc_fault_happened() && ticks < 12);
        rig_wait(rig, 100 * MILLISECOND);
    }
    for (const struct client *client = scene->clients; client < scene->clients + CLIENTS; client++)
        assert_false(client->holds[key % KEYS] && rig->work.now < client->until);
}

TEST(the_record_names_every_holder_and_no_other) {
    struct scene scene;
    uint64_t random = 1;
    scene_open(&scene);
    for (int i = 0; i < CLIENTS; i++)
        renew(&scene, &scene.clients[i]);
    for (int step = 1; step <= 20000; step++) {
        int key = (int)(random_next(&random) % KEYS);
        if (random_fraction(&random) < 0.7) {
            read_key(&scene, &scene.clients[random_next(&random) % CLIENTS], key);
            continue;
        }
        uint64_t expected = rig_counter(scene.rig, COUNTER_NEAR_RECALLS);
        for (int i = 0; i < CLIENTS; i++)
            expected += scene.clients[i].holds[key];
        recall(&scene, key);
        assert_int_equal(rig_counter(scene.rig, COUNTER_NEAR_RECALLS), expected);
    }
    assert_in_range(rig_counter(scene.rig, COUNTER_NEAR_KEYS), KEYS / 2, KEYS);
    recall(&scene, KEYS);
    assert_int_equal(rig_counter(scene.rig, COUNTER_NEAR_BYTES), 0);
    scene_close(&scene);
}

static void lease_read_and_recall(const void *context) {
    struct scene scene;
    scene_open(&scene);
    alloc_fault_begin();
    for (int i = 0; i < CLIENTS; i++) {
        renew(&scene, &scene.clients[i]);
        for (int key = 0; key < 12; key++)
            read_key(&scene, &scene.clients[i], key);
    }
    assert_true(alloc_fault_happened() || scene.clients[0].holds[0]);
    recall(&scene, *(const int *)context);
    alloc_fault_end();
    scene_close(&scene);
}

TEST(a_recall_takes_effect_whichever_allocation_fails) {
    alloc_fault_run(lease_read_and_recall, &(int){0});
    alloc_fault_run(lease_read_and_recall, &(int){KEYS});
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_record_names_every_holder_and_no_other),
        cmocka_unit_test(a_recall_takes_effect_whichever_allocation_fails),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
