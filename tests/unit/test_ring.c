#include "unit/check.h"
#include "unit/vectors.h"

#include "membership/placement.h"

enum { KEYS = 100000 };

/* Every member is live. Member i is peer i + 1. */
static struct routing routing_of(const struct member *members, size_t count, unsigned points) {
    struct routing routing = {.live_count = count};
    assert_int_equal(placement_new(members, count, points, &routing.placement, NULL), COVEY_OK);
    memset(routing.live, 0xFF, sizeof routing.live);
    for (size_t i = 0; i < count; i++)
        routing.placement->slots[i].peer = (peer_id)i + 1;
    return routing;
}

static const char *owner(const struct routing *routing, covey_bytes key) {
    return routing->placement->members[routing_peer(routing, key) - 1].name;
}

static const struct member eleven[] = {
    {"a", "", 1}, {"b", "", 1}, {"c", "", 1}, {"d", "", 1}, {"e", "", 1},   {"f", "", 1},
    {"g", "", 1}, {"h", "", 1}, {"i", "", 1}, {"j", "", 1}, {"bee", "", 1},
};

TEST(of_ten_nodes_the_busiest_has_at_most_a_tenth_over_the_mean) {
    struct routing ten = routing_of(eleven, 10, 1024);
    int owned[10] = {0};
    for (int key = 0; key < KEYS; key++)
        owned[routing_peer(&ten, bytes_of(&key, sizeof key)) - 1]++;
    for (int i = 0; i < 10; i++) {
        assert_in_range(owned[i], 1, KEYS / 10 * 110 / 100);
        assert_in_range(ten.placement->slots[i].share * KEYS, owned[i] - 400, owned[i] + 400);
    }
    placement_release(ten.placement);
}

TEST(an_eleventh_node_takes_keys_and_no_other_moves) {
    struct routing before = routing_of(eleven, 10, 1024);
    struct routing after = routing_of(eleven, 11, 1024);
    int moved = 0;
    for (int number = 0; number < KEYS; number++) {
        covey_bytes key = bytes_of(&number, sizeof number);
        if (strcmp(owner(&after, key), "bee") == 0)
            moved++;
        else
            assert_string_equal(owner(&after, key), owner(&before, key));
    }
    assert_in_range(moved, KEYS / 11 * 9 / 10, KEYS / 11 * 11 / 10);
    placement_release(before.placement);
    placement_release(after.placement);
}

static uint64_t digest_of(struct member first, struct member second, unsigned points) {
    struct routing routing = routing_of((struct member[]){first, second}, 2, points);
    uint64_t digest = routing.placement->digest;
    placement_release(routing.placement);
    return digest;
}

TEST(the_digest_follows_the_ring_and_nothing_else) {
    uint64_t digest = digest_of(eleven[0], eleven[1], 8);
    assert_true(digest == digest_of(eleven[1], (struct member){"a", "ipc://elsewhere", 1}, 8));
    assert_true(digest != digest_of(eleven[0], eleven[2], 8));
    assert_true(digest != digest_of(eleven[0], eleven[1], 9));
    assert_true(digest != digest_of(eleven[0], (struct member){"b", "", 2}, 8));
}

static void check_key(struct routing routing, const cJSON *vector) {
    struct buffer key = from_hex(vector_text(vector, "key_hex"));
    assert_string_equal(owner(&routing, buffer_bytes(&key)), vector_text(vector, "owner"));
    routing.live[0] ^= (uint8_t)((1U << routing_peer(&routing, buffer_bytes(&key))) >> 1);
    assert_string_equal(owner(&routing, buffer_bytes(&key)), vector_text(vector, "stand_in"));
    buffer_free(&key);
}

TEST(owners_and_stand_ins_are_those_of_the_shared_vectors) {
    cJSON *vectors = vectors_load("tests/vectors/ring.json");
    int checked = 0;
    for (const cJSON *ring = cJSON_GetObjectItem(vectors, "rings")->child; ring;
         ring = ring->next) {
        struct member members[8];
        size_t count = 0;
        for (const cJSON *at = cJSON_GetObjectItem(ring, "nodes")->child; at; at = at->next)
            members[count++] = (struct member){
                vector_text(at, "name"), "", (unsigned)cJSON_GetObjectItem(at, "weight")->valueint};
        struct routing routing = routing_of(
            members, count, (unsigned)cJSON_GetObjectItem(ring, "ring_points")->valueint);
        for (const cJSON *at = cJSON_GetObjectItem(ring, "keys")->child; at;
             at = at->next, checked++)
            check_key(routing, at);
        placement_release(routing.placement);
    }
    assert_true(checked > 0);
    cJSON_Delete(vectors);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(of_ten_nodes_the_busiest_has_at_most_a_tenth_over_the_mean),
        cmocka_unit_test(an_eleventh_node_takes_keys_and_no_other_moves),
        cmocka_unit_test(the_digest_follows_the_ring_and_nothing_else),
        cmocka_unit_test(owners_and_stand_ins_are_those_of_the_shared_vectors),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
