/* The config reader, the store, the codecs and the cache, when memory runs out. */
#include "unit/alloc_fault.h"
#include "unit/store_rig.h"

#include "config/config.h"
#include "source/loader_codec.h"
#include "unit/cache_rig.h"
#include "wire/json.h"
#include "wire/request.h"

#include <stdlib.h>

static void check_config(const covey_config *config) {
    assert_int_equal(config->node_count, 3);
    assert_int_equal(config->group_count, 3);
    assert_string_equal(config->nodes[2].endpoint, "tcp://127.0.0.1:7003");
    assert_int_equal(config->groups[0].source.headers.count, 3);
    assert_string_equal(config->groups[0].source.headers.items[2], "C: secret");
    assert_int_equal(config->groups[1].policy.ttl, 5 * SECOND);
    assert_contains(config->groups[1].source.path, "/secret/files");
    assert_int_equal(config->groups[2].source.endpoints.count, 2);
    assert_contains(config->groups[2].source.endpoints.items[1], "/two");
}

static void parse_config(const void *context) {
    covey_config *config;
    covey_error error;
    alloc_fault_begin();
    covey_status status = covey_config_parse(covey_text(context), &config, &error);
    alloc_fault_end();
    if (alloc_fault_check(status, &error))
        check_config(config);
    else
        assert_null(config);
    covey_config_destroy(config);
}

TEST(a_config_is_read_whole_or_not_at_all) {
    setenv("ALLOC_FAULT_SECRET", "secret", 1);
    alloc_fault_run(parse_config,
                    "nodes:\n"
                    "  a: tcp://127.0.0.1:7001\n"
                    "  b: {endpoint: 'tcp://127.0.0.1:7002', weight: 2}\n"
                    "  c: tcp://127.0.0.1:7003\n"
                    "groups:\n"
                    "  web: &web\n"
                    "    ttl: 5s\n"
                    "    source:\n"
                    "      type: http\n"
                    "      url: http://127.0.0.1/{key}\n"
                    "      headers: {A: a, B: b, C: '${ALLOC_FAULT_SECRET}'}\n"
                    "  files:\n"
                    "    <<: *web\n"
                    "    source: {type: dir, path: '${ALLOC_FAULT_SECRET}/files'}\n"
                    "  loaded:\n"
                    "    source: {type: zmq, endpoint: ['ipc://one', 'ipc://two']}\n");
}

static void load_config(const void *context) {
    covey_config *config;
    covey_error error;
    alloc_fault_begin();
    covey_status status = covey_config_load(context, &config, &error);
    alloc_fault_end();
    if (alloc_fault_check(status, &error))
        assert_contains(config->groups[0].source.path, "/conf/scores.db");
    covey_config_destroy(config);
}

TEST(so_is_a_file) {
    alloc_fault_run(load_config, COVEY_SOURCE_DIR "/conf/cluster.yaml");
}

static void build_config(const void *context) {
    (void)context;
    covey_config *config = covey_config_new();
    covey_error error;
    alloc_fault_begin();
    bool has_node =
        alloc_fault_check(covey_config_add_node(config, "a", "ipc://a", &error), &error);
    bool has_group = alloc_fault_check(covey_config_add_group(config, "g", MIB, &error), &error);
    alloc_fault_end();
    assert_int_equal(covey_config_add_node(config, "a", "ipc://a", NULL),
                     has_node ? COVEY_BAD_REQUEST : COVEY_OK);
    assert_int_equal(covey_config_add_group(config, "g", MIB, NULL),
                     has_group ? COVEY_BAD_REQUEST : COVEY_OK);
    covey_config_destroy(config);
}

TEST(a_call_that_fails_leaves_a_config_as_it_was) {
    alloc_fault_run(build_config, NULL);
}

enum { STORE_KEYS = 24, STORE_ROUNDS = 2 };

static void ignore_removal(void *context, unsigned shard, const struct stored *entry,
                           covey_eviction_cause cause) {
    (void)context, (void)shard, (void)entry, (void)cause;
}

static const struct store_sink sink = {ignore_removal, NULL};

static struct stored *find(struct store *store, int key) {
    covey_bytes bytes = bytes_of(&key, sizeof key);
    return shard_find(store_shard(store, 0), store_hash(store, bytes), bytes);
}

/* Notes in `rounds` what the key may hold from now on, with -1 for nothing. */
static void put(struct store *store, int key, int round, int *rounds) {
    covey_value *entry = entry_new(bytes_of(&key, sizeof key), bytes_of(&round, sizeof round));
    if (!entry)
        return;
    uint64_t hash = store_hash(store, entry_key(entry));
    rounds[key] = shard_insert(store_shard(store, 0), hash, entry, false) ? round : -1;
    store_trim(store, entry_cost(entry), &sink);
    covey_value_release(entry);
}

static void check_store(struct store *store, const int *rounds) {
    uint64_t found = 0;
    for (int key = 0; key < STORE_KEYS; key++) {
        const struct stored *entry = find(store, key);
        if (entry)
            assert_bytes(stored_value(entry), bytes_of(&rounds[key], sizeof *rounds));
        found += entry != NULL;
    }
    assert_int_equal(store_entries(store), found);
}

static void use_store(const void *context) {
    struct store_limits limits = {MIB, STORE_KEYS - 4, *(const enum eviction *)context, 0};
    int rounds[STORE_KEYS];
    memset(rounds, -1, sizeof rounds);
    alloc_fault_begin();
    struct store *store = store_new(1, 7);
    if (!store)
        return;
    store_set_limits(store, &limits);
    for (int i = 0; i < STORE_KEYS * STORE_ROUNDS; i++)
        put(store, i % STORE_KEYS, i / STORE_KEYS, rounds);
    check_store(store, rounds);
    limits.entries = 2; /* so that the table shrinks */
    store_set_limits(store, &limits);
    while (store_sweep(store, SECOND, &sink))
        continue;
    alloc_fault_end();
    put(store, 0, STORE_ROUNDS, rounds);
    check_store(store, rounds);
    assert_non_null(find(store, 0));
    assert_in_range(store_entries(store), 1, limits.entries);
    shard_clear(store_shard(store, 0));
    assert_int_equal(store_bytes(store), 0);
    store_destroy(store);
}

TEST(the_store_keeps_its_count_and_no_replaced_value) {
    for (enum eviction eviction = EVICTION_LRU; eviction <= EVICTION_S3FIFO; eviction++)
        alloc_fault_run(use_store, &eviction);
}

/* With no memory for a new page, entries slide down in their own. */
static void compact_store(const void *context) {
    (void)context;
    struct store_rig rig;
    store_rig_open_with(&rig, 1, (struct store_limits){.bytes = MIB});
    for (int key = 0; key < 600; key++)
        store_put_until(&rig, key, key % 3 ? 40 : 300, NEVER);
    for (int key = 1; key < 600; key += 3) {
        store_delete(&rig, key);
        store_delete(&rig, key + 1);
    }
    alloc_fault_begin();
    store_settle(&rig, 0);
    alloc_fault_end();
    assert_int_equal(store_held(&rig, 0, 600), 200);
    store_fill(&rig, 300, 600, 50);
    assert_int_equal(store_held(&rig, 0, 900), 700);
    store_destroy(rig.store);
}

TEST(compaction_loses_nothing) {
    alloc_fault_run(compact_store, NULL);
}

static void put_delete(struct buffer *frame) {
    put_array(frame, 4);
    put_uint(frame, 7);
    put_text(frame, "delete");
    put_text(frame, "g");
    put_array(frame, 40);
    for (int i = 0; i < 40; i++)
        put_text(frame, (char[]){'k', (char)('a' + i % 4), '\0'});
}

static void use_codec(const void *context) {
    (void)context;
    struct buffer whole = {0}, frame = {0}, json = {0};
    struct reader reader = {0};
    covey_names *names = NULL;
    msgpack_object root;
    covey_error error;
    put_delete(&whole);
    alloc_fault_begin();
    put_delete(&frame);
    assert_int_equal(frame.failed, alloc_fault_happened());
    if (!frame.failed)
        assert_bytes(buffer_bytes(&frame), buffer_bytes(&whole));
    if (alloc_fault_check(reader_decode(&reader, buffer_bytes(&whole), &root, &error), &error)) {
        json_put_msgpack(&json, &root);
        assert_true(json.failed ? alloc_fault_happened() : json.size == 218);
        assert_true(read_names(read_item(&root, 3), &names) ? covey_names_count(names) == 4
                                                            : alloc_fault_happened());
    }
    alloc_fault_end();
    struct request request;
    assert_int_equal(reader_decode(&reader, buffer_bytes(&whole), &root, NULL), COVEY_OK);
    assert_int_equal(request_decode(&root, &request, NULL), COVEY_OK);
    assert_int_equal(request.key_count, 40);
    covey_names_destroy(names);
    reader_free(&reader);
    buffer_free(&whole);
    buffer_free(&frame);
    buffer_free(&json);
}

TEST(a_frame_is_whole_or_marked_as_failed) {
    alloc_fault_run(use_codec, NULL);
}

static void decode_loads(const void *context) {
    (void)context;
    covey_load found, failed;
    load_init(&found, LITERAL("a"), KIB);
    load_init(&failed, LITERAL("b"), KIB);
    struct loader_request request = {7, "g", (covey_load *[]){&found, &failed}, 2, true};
    struct reader reader = {0};
    covey_error error;
    alloc_fault_begin();
    struct reply reply;
    covey_status status = reply_decode(
        &reader, LITERAL("\223\7\242ok\222\241v\222\247timeout\244late"), &reply, &error);
    if (status == COVEY_OK)
        status = loader_answer(&reply, &request, &error);
    alloc_fault_end();
    if (alloc_fault_check(status, &error)) {
        if (alloc_fault_check(found.status, NULL))
            assert_bytes(entry_value(found.entry), LITERAL("v"));
        assert_int_equal(failed.status, COVEY_TIMEOUT);
    }
    load_clear(&found);
    load_clear(&failed);
    reader_free(&reader);
}

TEST(a_loader_is_not_blamed_for_the_nodes_lack_of_memory) {
    alloc_fault_run(decode_loads, NULL);
}

/* Answers all that the cache asks of its source and its peer. */
static void answer_all(struct cache_rig *rig, const char *value) {
    while (rig_pending(&rig->loads) + rig_pending(&rig->peer_reads) > 0) {
        if (rig_pending(&rig->loads) > 0)
            rig_give(rig, value);
        else
            rig_answer(rig, value, (struct answer){.lease = SECOND});
    }
}

static void expect(const struct get *get, const char *expected) {
    if (!alloc_fault_happened() || get->read.answer.status != COVEY_OVERLOADED)
        assert_got(get, expected);
    assert_true(get->done);
}

/* Enough readers to share a flight, or to earn a hot copy. */
static void read_in_crowd(struct cache_rig *rig, const char *key, const char *value,
                          const char *expected) {
    size_t first = rig->get_count;
    for (int i = 0; i < 6; i++)
        rig_get(rig, key);
    answer_all(rig, value);
    for (size_t i = first; i < rig->get_count; i++)
        expect(&rig->gets[i], expected);
}

static void use_reads(const void *context) {
    (void)context;
    struct cache_rig *rig = cache_rig_new(
        (struct policy){.negative_ttl = SECOND, .hot_lease = SECOND, .max_entries = 16});
    alloc_fault_begin();
    read_in_crowd(rig, "mine", "value", "value");
    read_in_crowd(rig, "absent", NULL, "[not_found]");
    read_in_crowd(rig, "broken", "!", "[source_error]");
    read_in_crowd(rig, "@theirs", "value", "value");
    alloc_fault_end();
    const struct get *gets[] = {rig_get(rig, "mine"), rig_get(rig, "@theirs")};
    answer_all(rig, "value");
    assert_got(gets[0], "value");
    assert_got(gets[1], "value");
    cache_rig_destroy(rig);
}

TEST(a_read_gets_its_answer_or_overloaded) {
    alloc_fault_run(use_reads, NULL);
}

/* Writes while a load of the old value runs, a peer holds a lease and a hand-off is on its way. */
static void use_writes(const void *context) {
    (void)context;
    struct cache_rig *rig = cache_rig_new((struct policy){.hot_lease = SECOND});
    struct effect effect = {.tombstone_until = rig->work.now + SECOND,
                            .writer = &(struct peer_moment){THE_PEER, 1, 1}};
    covey_value *fresh = entry_new(LITERAL("set"), LITERAL("new"));
    covey_value *handed = entry_new(LITERAL("held"), LITERAL("old"));
    rig_get(rig, "held");
    rig_give(rig, "old");
    rig_get(rig, "set");
    alloc_fault_begin();
    const struct get *leased =
        rig_read(rig, "held", (struct read){.from_peer = true, .peer = THE_PEER});
    bool stored = cache_set(&rig->work, rig->group, fresh, TTL_OF_GROUP, &effect);
    cache_delete(&rig->work, rig->group, LITERAL("held"), &effect);
    cache_accept(&rig->work, rig->group, handed, true, NULL);
    answer_all(rig, "old");
    alloc_fault_end();
    assert_true(stored || alloc_fault_happened());
    assert_int_equal(effect.leased, leased->read.answer.lease > 0);
    assert_true(!effect.leased || effect.holders.size > 0 || effect.holders.failed);
    const struct get *gets[] = {rig_get(rig, "set"), rig_get(rig, "held")};
    assert_int_equal(gets[0]->done, stored);
    answer_all(rig, "new");
    assert_got(gets[0], "new");
    assert_got(gets[1], "new");
    buffer_free(&effect.holders);
    covey_value_release(fresh);
    covey_value_release(handed);
    cache_rig_destroy(rig);
}

TEST(a_write_shuts_out_the_old_value_even_if_it_fails) {
    alloc_fault_run(use_writes, NULL);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_config_is_read_whole_or_not_at_all),
        cmocka_unit_test(so_is_a_file),
        cmocka_unit_test(a_call_that_fails_leaves_a_config_as_it_was),
        cmocka_unit_test(the_store_keeps_its_count_and_no_replaced_value),
        cmocka_unit_test(compaction_loses_nothing),
        cmocka_unit_test(a_frame_is_whole_or_marked_as_failed),
        cmocka_unit_test(a_loader_is_not_blamed_for_the_nodes_lack_of_memory),
        cmocka_unit_test(a_read_gets_its_answer_or_overloaded),
        cmocka_unit_test(a_write_shuts_out_the_old_value_even_if_it_fails),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
