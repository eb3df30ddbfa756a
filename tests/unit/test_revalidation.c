/* Values that are held past their expiry to be revalidated, and values that are never stale. */
#include "unit/cache_rig.h"
#include "unit/check.h"
#include "unit/cluster_rig.h"

#include <stdlib.h>

#define HOUR (3600 * SECOND)
#define WINDOWS .ttl = SECOND, .stale_while_revalidate = HOUR, .stale_if_error = HOUR

static void hold(struct cache_rig *rig, const char *key, covey_bytes value, const char *validator) {
    rig_get(rig, key);
    covey_load *load = rig_next_load(rig);
    load->must_revalidate = true;
    load_give_with_validator(load, value, covey_text(validator));
    rig_loaded(rig, load);
}

/* Answers the oldest load as a source does whose value has not changed. */
static void confirm(struct cache_rig *rig) {
    covey_load *load = rig_next_load(rig);
    load_give_with_validator(load, entry_value(load->expired), entry_validator(load->expired));
    rig_loaded(rig, load);
}

TEST(only_an_entry_with_a_validator_pays_for_it) {
    const char bytes[100] = "tag";
    covey_value *plain = entry_new(bytes_of(bytes, 16), bytes_of(bytes, 100));
    covey_value *tagged =
        entry_new_in(NULL, bytes_of(bytes, 16), bytes_of(bytes, 100), bytes_of(bytes, 63));
    assert_int_equal(stored_cost_for(plain), 116 + 28);
    assert_int_equal(entry_validator(plain).size, 0);
    assert_int_equal(stored_cost_for(tagged), 116 + 63 + 33);
    assert_bytes(entry_validator(tagged), bytes_of(bytes, 63));
    covey_value_release(plain);
    covey_value_release(tagged);
}

TEST(a_group_without_stale_windows_keeps_no_validator) {
    struct cache_rig *rig = cache_rig_new((struct policy){.ttl = SECOND});
    hold(rig, "k", LITERAL("old"), "tag");
    assert_int_equal(entry_validator(rig_get(rig, "k")->read.answer.entry).size, 0);
    cache_rig_destroy(rig);
}

TEST(a_value_that_must_be_revalidated_outlasts_its_expiry_only_with_a_validator) {
    struct cache_rig *rig = cache_rig_new((struct policy){WINDOWS});
    hold(rig, "plain", LITERAL("old"), "");
    hold(rig, "tagged", LITERAL("old"), "tag");
    rig_wait(rig, 10 * SECOND);
    assert_int_equal(rig_counter(rig, COUNTER_ENTRIES), 1);
    rig_wait(rig, HOUR);
    assert_int_equal(rig_counter(rig, COUNTER_ENTRIES), 0);
    cache_rig_destroy(rig);
}

TEST(it_covers_neither_a_failure_nor_a_slow_load) {
    struct cache_rig *rig = cache_rig_new((struct policy){WINDOWS, .stale_wait = MILLISECOND});
    hold(rig, "k", LITERAL("old"), "tag");
    rig_wait(rig, SECOND);
    struct get *hasty = rig_read(rig, "k", (struct read){.deadline.due = SECOND});
    struct get *peers = rig_read(rig, "k", (struct read){.from_peer = true});
    rig_wait(rig, SECOND);
    assert_got(hasty, "[timeout]");
    rig_give(rig, "!");
    assert_got(peers, "[source_error]");
    struct get *next = rig_get(rig, "k");
    assert_got(next, "[waiting]");
    confirm(rig);
    assert_got(next, "old");
    assert_got(rig_get(rig, "k"), "old");
    cache_rig_destroy(rig);
}

TEST(a_confirmation_does_not_undo_a_delete) {
    struct cache_rig *rig = cache_rig_new((struct policy){WINDOWS});
    hold(rig, "k", LITERAL("old"), "tag");
    rig_wait(rig, SECOND);
    struct get *before = rig_get(rig, "k");
    rig_delete(rig, "k");
    struct get *after = rig_get(rig, "k");
    confirm(rig);
    assert_got(before, "old");
    assert_got(after, "[waiting]");
    assert_null(rig_next_load(rig)->expired);
    assert_int_equal(rig_counter(rig, COUNTER_ENTRIES), 0);
    cache_rig_destroy(rig);
}

TEST(what_waiting_loads_hold_is_counted_and_bounded) {
    const size_t size = GROUP_MOST_WAITING / 2;
    struct cache_rig *rig =
        cache_rig_new((struct policy){WINDOWS, .memory = 8 * size, .max_value = size});
    char *value = calloc(1, size);
    const char *keys[] = {"a", "b", "c"};
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        hold(rig, keys[i], bytes_of(value, size), "tag");
    free(value);
    rig_wait(rig, SECOND);
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        rig_get(rig, keys[i]);
    assert_true(rig_counter(rig, COUNTER_WAITING_BYTES) > 2 * size);
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        assert_int_equal(rig_next_load(rig)->expired != NULL, i < 2);
        rig_give(rig, "new");
    }
    cache_rig_destroy(rig);
}

TEST(a_load_that_is_left_without_a_source_lets_its_value_go) {
    struct cache_rig *rig = cache_rig_new((struct policy){WINDOWS});
    hold(rig, "k", LITERAL("old"), "tag");
    rig_wait(rig, SECOND);
    rig_get(rig, "k");
    group_close(&rig->work, rig->group);
    cache_resubmit(&rig->work, &rig->loads);
    cache_rig_destroy(rig); /* it checks that nothing is counted as waiting */
}

struct move {
    bool by_peek;
    bool to_old_node;
};

static void interfere(void *context, struct rig_node *to, enum peer_op op,
                      struct message *message) {
    (void)to;
    const struct move *move = context;
    struct buffer *frame = &message->frame;
    message->forged = true;
    char *revision = memmem(frame->data, frame->size, "revision", strlen("revision"));
    if (revision && move->to_old_node)
        revision[strlen("revision")] = 1;
    char *addressee = memmem(frame->data, frame->size, "\242to", strlen("\242to"));
    if (addressee && move->by_peek && op == PEER_HANDOFF && !message->is_reply)
        addressee[1] = 'x'; /* so the batch is refused */
}

/* Moves such a value from a stand-in to its owner, and returns how the owner's first get went. */
static enum via move_to_owner(struct move move) {
    struct cluster_rig *rig =
        cluster_rig_new((struct policy){.ttl = 60 * SECOND, .stale_while_revalidate = HOUR});
    struct rig_node *owner = &rig->nodes[1];
    int key = cluster_rig_key_of(owner, owner);
    cluster_rig_stop(owner);
    cluster_rig_settle(rig);
    struct rig_node *stand_in =
        &rig->nodes[cache_owner(rig->nodes[0].group, cluster_rig_key(key)).text[0] - 'a'];
    struct rig_request *first = cluster_rig_get(stand_in, key);
    assert_false(list_is_empty(&stand_in->loads));
    OWNER_OF(stand_in->loads.next, covey_load, link)->must_revalidate = true;
    cluster_rig_await(first);

    rig->intercept = interfere;
    rig->context = &move;
    assert_int_equal(cluster_rig_start(owner, ALL_NODES), COVEY_OK);
    cluster_rig_wait(rig, SECOND / 2);
    struct rig_request *moved = cluster_rig_get(owner, key);
    cluster_rig_await(moved);
    enum via via = moved->via;
    if (via != VIA_SOURCE) {
        cluster_rig_wait(rig, 60 * SECOND);
        struct rig_request *expired = cluster_rig_get(owner, key);
        cluster_rig_await(expired);
        assert_int_equal(expired->via, VIA_SOURCE);
    }
    cluster_rig_destroy(rig);
    return via;
}

TEST(the_rule_moves_with_the_value) {
    assert_int_equal(move_to_owner((struct move){0}), VIA_CACHE);
    assert_int_equal(move_to_owner((struct move){.by_peek = true}), VIA_PEER);
}

TEST(a_node_that_would_not_heed_the_rule_does_not_get_the_value) {
    assert_int_equal(move_to_owner((struct move){.to_old_node = true}), VIA_SOURCE);
    assert_int_equal(move_to_owner((struct move){.by_peek = true, .to_old_node = true}),
                     VIA_SOURCE);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_an_entry_with_a_validator_pays_for_it),
        cmocka_unit_test(a_group_without_stale_windows_keeps_no_validator),
        cmocka_unit_test(
            a_value_that_must_be_revalidated_outlasts_its_expiry_only_with_a_validator),
        cmocka_unit_test(it_covers_neither_a_failure_nor_a_slow_load),
        cmocka_unit_test(a_confirmation_does_not_undo_a_delete),
        cmocka_unit_test(what_waiting_loads_hold_is_counted_and_bounded),
        cmocka_unit_test(a_load_that_is_left_without_a_source_lets_its_value_go),
        cmocka_unit_test(the_rule_moves_with_the_value),
        cmocka_unit_test(a_node_that_would_not_heed_the_rule_does_not_get_the_value),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
