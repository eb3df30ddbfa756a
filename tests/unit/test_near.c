/* The C client's near cache by itself: the shared vectors, its bound, and threads. */
#include "unit/check.h"
#include "unit/vectors.h"

#include "client/near.h"

#include <pthread.h>
#include <stdatomic.h>

#define GROUP covey_text("g")
#define LONG_MS 60000

struct player {
    struct near *near;
    struct near_lease *lease;
    struct reader reader;
};

static struct player player_new(uint64_t bytes) {
    struct player player = {.near = near_new(bytes, 1)};
    player.lease = near_add_lease(player.near);
    return player;
}

static void player_free(struct player *player) {
    near_destroy(player->near);
    reader_free(&player->reader);
}

static void receive(struct player *player, struct buffer *frame) {
    struct reply reply;
    struct buffer answer = {0};
    assert_int_equal(reply_decode(&player->reader, buffer_bytes(frame), &reply, NULL), COVEY_OK);
    near_receive(player->lease, &reply, 0, &answer);
    buffer_free(&answer);
    buffer_free(frame);
}

static void leased(struct player *player, micros sent, uint64_t number, bool is_new,
                   uint64_t serial, uint64_t ms) {
    struct buffer frame = {0};
    reply_begin(&frame, &(uint64_t){(uint64_t)sent}, COVEY_OK);
    put_map(&frame, 4);
    put_uint_field(&frame, "lease", number);
    put_bool_field(&frame, "new", is_new);
    put_uint_field(&frame, "serial", serial);
    put_uint_field(&frame, "lease_ms", ms);
    receive(player, &frame);
}

static void answer(struct player *player, const struct near_request *request, covey_bytes group,
                   covey_bytes key, const covey_bytes *value, uint64_t keep_ms) {
    struct buffer frame = {0};
    msgpack_object extra;
    put_map(&frame, 1);
    put_text(&frame, "keep_ms");
    put_array(&frame, 1);
    put_uint(&frame, keep_ms);
    assert_int_equal(reader_decode(&player->reader, buffer_bytes(&frame), &extra, NULL), COVEY_OK);
    near_keep(request, &(struct reply){.extra = &extra}, 0, group, key, value);
    buffer_free(&frame);
}

static void fetch(struct player *player, covey_bytes key, covey_bytes value) {
    struct near_request request = near_begin_request(player->lease, 0);
    answer(player, &request, GROUP, key, &value, LONG_MS);
}

static bool holds(struct player *player, const char *key) {
    covey_value *value = NULL;
    bool is_hit = near_get(player->near, GROUP, covey_text(key), 0, &value);
    covey_value_release(value);
    return is_hit;
}

/* The parts of a step. Null reads as 0, or as NULL. */
static uint64_t number_at(const cJSON *step, int index) {
    return (uint64_t)cJSON_GetArrayItem(step, index)->valuedouble;
}

static micros time_at(const cJSON *step, int index) {
    return (micros)number_at(step, index) * MILLISECOND;
}

static const char *text_at(const cJSON *step, int index) {
    return cJSON_GetStringValue(cJSON_GetArrayItem(step, index));
}

static void play_recall(struct player *player, const cJSON *step) {
    struct buffer frame = {0};
    const cJSON *keys = cJSON_GetArrayItem(step, 4);
    put_array(&frame, 3);
    put_nil(&frame);
    put_text(&frame, "recall");
    put_map(&frame, 4);
    put_uint_field(&frame, "lease", number_at(step, 1));
    put_uint_field(&frame, "serial", number_at(step, 2));
    put_text(&frame, "group");
    text_at(step, 3) ? put_text(&frame, text_at(step, 3)) : put_nil(&frame);
    put_text(&frame, "keys");
    keys->child ? put_array(&frame, (size_t)cJSON_GetArraySize(keys)) : put_nil(&frame);
    for (const cJSON *key = keys->child; key; key = key->next)
        put_bin(&frame, covey_text(key->valuestring));
    receive(player, &frame);
}

static bool play_lookup(struct player *player, const cJSON *step, bool wants_hit) {
    covey_value *value = NULL;
    const char *wanted = text_at(step, 4);
    bool is_hit = near_get(player->near, covey_text(text_at(step, 2)), covey_text(text_at(step, 3)),
                           time_at(step, 1), &value);
    bool is_right =
        value && wanted
            ? bytes_are(bytes_of(covey_value_data(value), covey_value_size(value)), wanted)
            : !value && !wanted;
    covey_value_release(value);
    return is_hit == wants_hit && is_right;
}

static bool play_holds(struct player *player, const cJSON *step) {
    struct buffer frame = {0};
    msgpack_object request;
    uint64_t number = 0;
    uint64_t serial = 0;
    near_renew(player->lease, 0, &frame);
    assert_int_equal(reader_decode(&player->reader, buffer_bytes(&frame), &request, NULL), 0);
    read_uint(read_item(&request, 2), &number);
    read_uint(read_item(&request, 3), &serial);
    buffer_free(&frame);
    return number == number_at(step, 1) && serial == number_at(step, 2);
}

/* False if the step expects something else. Requests are told apart by their first letter. */
static bool play(struct player *player, const cJSON *step, struct near_request *requests) {
    covey_bytes kind = covey_text(text_at(step, 0));
    if (bytes_are(kind, "leased")) {
        leased(player, time_at(step, 1), number_at(step, 2),
               cJSON_IsTrue(cJSON_GetArrayItem(step, 3)), number_at(step, 4), number_at(step, 5));
    } else if (bytes_are(kind, "recall")) {
        play_recall(player, step);
    } else if (bytes_are(kind, "end")) {
        struct buffer frame = {0};
        near_end(player->lease, &frame);
        buffer_free(&frame);
    } else if (bytes_are(kind, "ask")) {
        requests[(uint8_t)*text_at(step, 1)] = near_begin_request(player->lease, time_at(step, 2));
    } else if (bytes_are(kind, "reply")) {
        covey_bytes value = covey_text(text_at(step, 4) ? text_at(step, 4) : "");
        answer(player, &requests[(uint8_t)*text_at(step, 1)], covey_text(text_at(step, 2)),
               covey_text(text_at(step, 3)), text_at(step, 4) ? &value : NULL, number_at(step, 5));
    } else if (bytes_are(kind, "wrote")) {
        const char *key = text_at(cJSON_GetArrayItem(step, 2), 0);
        covey_bytes bytes = covey_text(key ? key : "");
        near_drop(player->near, covey_text(text_at(step, 1)), &bytes, key != NULL);
    } else if (bytes_are(kind, "holds")) {
        return play_holds(player, step);
    } else {
        return (bytes_are(kind, "hit") || bytes_are(kind, "miss")) &&
               play_lookup(player, step, bytes_are(kind, "hit"));
    }
    return true;
}

TEST(the_lease_logic_follows_the_shared_vectors) {
    cJSON *vectors = vectors_load("tests/vectors/near.json");
    int played = 0;
    for (const cJSON *at = cJSON_GetObjectItem(vectors, "cases")->child; at; at = at->next) {
        struct player player = player_new(MIB);
        struct near_request requests[UINT8_MAX + 1];
        for (const cJSON *step = cJSON_GetObjectItem(at, "steps")->child; step; step = step->next) {
            if (!play(&player, step, requests))
                fail_msg("%s: %s", vector_text(at, "name"), text_at(step, 0));
        }
        player_free(&player);
        played++;
    }
    assert_true(played > 0);
    cJSON_Delete(vectors);
}

TEST(it_keeps_to_its_size_and_evicts_what_was_used_least) {
    static const char value[KIB];
    struct player player = player_new(256 * KIB);
    leased(&player, 0, 7, true, 0, LONG_MS);
    fetch(&player, covey_text("used"), covey_text("1"));
    fetch(&player, covey_text("unused"), covey_text("2"));
    for (int i = 0; i < 2000; i++) {
        fetch(&player, bytes_of(&i, sizeof i), bytes_of(value, sizeof value));
        assert_true(holds(&player, "used"));
        assert_in_range(near_stats(player.near).bytes, 0, 256 * KIB);
    }
    assert_false(holds(&player, "unused"));
    covey_near_stats stats = near_stats(player.near);
    assert_int_equal(stats.entries + stats.evictions, 2002);
    assert_int_equal(stats.hits, 2000);
    assert_int_equal(stats.misses, 1);
    assert_int_equal(stats.leases, 1);
    player_free(&player);
}

TEST(what_is_too_large_is_not_kept) {
    static const char large[64 * KIB];
    struct player player = player_new(256 * KIB);
    leased(&player, 0, 7, true, 0, LONG_MS);
    fetch(&player, covey_text("large"), bytes_of(large, sizeof large));
    fetch(&player, bytes_of(large, 5 * KIB), covey_text("no node takes such a key"));
    assert_int_equal(near_stats(player.near).entries, 0);
    player_free(&player);
}

struct race {
    struct near *near;
    atomic_int round;
    atomic_bool saw_old;
    atomic_int hits;
};

enum { ROUNDS = 3000 };

/* In each round the time has passed the last round's lease, so only that round's value is good. */
static void *read_rounds(void *argument) {
    struct race *race = argument;
    for (int round; (round = race->round) < ROUNDS;) {
        covey_value *value;
        int held;
        if (!near_get(race->near, GROUP, covey_text("k"), round * SECOND, &value))
            continue;
        memcpy(&held, covey_value_data(value), sizeof held);
        covey_value_release(value);
        race->saw_old |= held < round;
        race->hits++;
    }
    return NULL;
}

TEST(no_hit_pairs_a_dropped_copy_with_a_new_lease) {
    struct player player = player_new(MIB);
    struct race race = {.near = player.near};
    pthread_t reader;
    leased(&player, 0, 7, true, 0, 1000);
    assert_int_equal(pthread_create(&reader, NULL, read_rounds, &race), 0);
    for (int round = 0; round < ROUNDS; race.round = ++round) {
        leased(&player, round * SECOND, 7, false, (uint64_t)round, 1000); /* it missed a recall */
        struct near_request request = near_begin_request(player.lease, round * SECOND);
        answer(&player, &request, GROUP, covey_text("k"), &(covey_bytes){&round, sizeof round},
               LONG_MS);
        assert_true(holds(&player, "k"));
        while (race.hits == 0)
            sched_yield();
    }
    pthread_join(reader, NULL);
    assert_false(race.saw_old);
    player_free(&player);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_lease_logic_follows_the_shared_vectors),
        cmocka_unit_test(it_keeps_to_its_size_and_evicts_what_was_used_least),
        cmocka_unit_test(what_is_too_large_is_not_kept),
        cmocka_unit_test(no_hit_pairs_a_dropped_copy_with_a_new_lease),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
