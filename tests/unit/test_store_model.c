/* Random operations on a store, and on a plain map with a list for each shard. A failure names its
 * seed. `test_store_model COUNT` plays more seeds. */
#include "unit/check.h"

#include "base/list.h"
#include "base/random.h"
#include "store/store.h"

#include <stdio.h>
#include <stdlib.h>

enum { KEYS = 3000, STEPS = 12000, MOST_HELD = 8, NOISE = 256 * KIB, MOST_KEY = 300 };

#define CHECK(condition)                                                                           \
    do {                                                                                           \
        if (!(condition))                                                                          \
            fail_msg("seed %d, step %d: %s", model->seed, model->step, #condition);                \
    } while (0)

struct item {
    struct list link; /* in its shard's list, oldest first, while the key is held */
    struct payload payload;
    struct lifetime lifetime;
    size_t cost;
    uint64_t entered; /* the count of insertions when it last entered its list */
    micros entered_at;
    char key[MOST_KEY];
};

struct held_value {
    covey_value *value;
    covey_bytes expected;
};

struct model {
    int seed;
    int step;
    uint64_t random;
    struct store *store;
    struct store_sink sink;
    struct store_limits limits;
    unsigned shard_count;
    micros now;
    size_t usual_size;
    uint64_t insertions;
    uint64_t entries;
    uint64_t bytes;
    struct list lists[32];
    struct item items[KEYS];
    struct held_value held[MOST_HELD];
    char noise[2 * NOISE];
};

static int seed_count = 24;

static size_t below(struct model *model, size_t bound) {
    return random_next(&model->random) % bound;
}

static bool is_held(const struct item *item) {
    return !list_is_empty(&item->link);
}

static struct item *item_at(struct list *link) {
    return OWNER_OF(link, struct item, link);
}

static uint64_t hash_of(const struct model *model, const struct item *item) {
    return store_hash(model->store, item->payload.key);
}

static struct shard *shard_of(const struct model *model, const struct item *item) {
    return store_shard_of(model->store, hash_of(model, item));
}

static struct list *list_of(struct model *model, const struct item *item) {
    return &model->lists[store_shard_index(model->store, hash_of(model, item))];
}

/* S3-FIFO's order is not modelled. */
static bool has_order(const struct model *model) {
    return model->limits.eviction != EVICTION_S3FIFO;
}

/* The store's own overhead may take the rest. */
static bool is_nearly_full(const struct model *model) {
    return model->bytes > model->limits.bytes - model->limits.bytes / 8;
}

static void forget(struct model *model, struct item *item) {
    model->entries -= is_held(item);
    model->bytes -= is_held(item) ? item->cost : 0;
    list_remove(&item->link);
}

static void make_newest(struct model *model, struct item *item) {
    list_remove(&item->link);
    list_append(list_of(model, item), &item->link);
    item->entered = model->insertions;
    item->entered_at = model->now;
}

/* Checks that the model has the same entry. */
static struct item *item_of(struct model *model, const struct stored *entry) {
    uint16_t number;
    memcpy(&number, stored_key(entry).data, sizeof number);
    CHECK(number < KEYS);
    struct item *item = &model->items[number];
    struct lifetime lifetime = stored_lifetime(entry);
    CHECK(is_held(item));
    CHECK(bytes_equal(stored_key(entry), item->payload.key));
    CHECK(bytes_equal(stored_value(entry), item->payload.value));
    CHECK(bytes_equal(stored_validator(entry), item->payload.validator));
    CHECK(lifetime.expires == item->lifetime.expires && lifetime.absent == item->lifetime.absent);
    CHECK(lifetime.has_group_ttl == item->lifetime.has_group_ttl);
    CHECK(lifetime.must_revalidate == item->lifetime.must_revalidate);
    return item;
}

static void see_removal(void *context, unsigned shard, const struct stored *entry,
                        covey_eviction_cause cause) {
    struct model *model = context;
    struct item *item = item_of(model, entry);
    CHECK(list_of(model, item) == &model->lists[shard]);
    if (cause == COVEY_EXPIRED) {
        CHECK(item->lifetime.expires <= model->now);
    } else {
        CHECK(is_nearly_full(model) ||
              (model->limits.entries && model->entries > model->limits.entries));
        CHECK(!has_order(model) || model->lists[shard].next == &item->link);
        for (struct list *list = model->lists; list < model->lists + model->shard_count; list++)
            CHECK(!has_order(model) || list_is_empty(list) ||
                  item->entered <= item_at(list->next)->entered);
    }
    forget(model, item);
}

static covey_bytes some_bytes(struct model *model, size_t size) {
    return bytes_of(model->noise + below(model, NOISE), size);
}

/* Around the usual size as a rule, and now and then around a size where the layout changes. */
static size_t value_size(struct model *model) {
    static const size_t edges[] = {4, UINT8_MAX, LARGE_ENTRY - MOST_KEY / 2, LARGE_ENTRY};
    switch (below(model, 16)) {
    case 0:
        return edges[below(model, COUNT_OF(edges))] - 4 + below(model, 8);
    case 1:
        return below(model, (size_t)1 << below(model, 18));
    default:
        return model->usual_size + below(model, 1 + model->usual_size * (model->seed % 3) / 2);
    }
}

static void insert(struct model *model, struct item *item) {
    bool cold = below(model, 20) == 0;
    forget(model, item);
    item->payload.value = some_bytes(model, LESSER(value_size(model), model->limits.bytes / 4));
    item->payload.validator = some_bytes(model, below(model, 8) ? 0 : below(model, 300));
    item->lifetime = (struct lifetime){
        below(model, 4) ? NEVER : model->now + (micros)below(model, 3000) * MILLISECOND,
        below(model, 2), below(model, 2), below(model, 2)};
    covey_value *entry =
        entry_new_in(below(model, 8) ? store_arena(model->store) : NULL, item->payload.key,
                     item->payload.value, item->payload.validator);
    entry->lifetime = item->lifetime;
    item->cost = stored_cost_for(entry);
    CHECK(shard_insert(shard_of(model, item), hash_of(model, item), entry, cold));
    covey_value_release(entry);
    model->insertions++;
    model->entries++;
    model->bytes += item->cost;
    struct list *oldest = list_of(model, item)->next;
    if (cold && !list_is_empty(oldest)) {
        list_append(oldest, &item->link);
        item->entered = item_at(oldest)->entered;
        item->entered_at = item_at(oldest)->entered_at;
    } else {
        make_newest(model, item);
    }
    store_trim(model->store, item->cost, &model->sink);
}

static void hold(struct model *model, covey_value *value, covey_bytes expected, size_t slot) {
    struct held_value *held = &model->held[slot];
    CHECK(!held->value || bytes_equal(entry_value(held->value), held->expected));
    covey_value_release(held->value);
    *held = (struct held_value){value, expected};
}

static void get(struct model *model, struct item *item) {
    struct shard *shard = shard_of(model, item);
    struct stored *entry = shard_find(shard, hash_of(model, item), item->payload.key);
    CHECK((entry != NULL) == is_held(item));
    if (!entry)
        return;
    CHECK(item_of(model, entry) == item);
    hold(model, stored_share(entry), item->payload.value, below(model, MOST_HELD));
    if (model->limits.eviction == EVICTION_FIFO)
        CHECK(!shard_needs_touch(shard, entry));
    else if (model->limits.eviction == EVICTION_LRU && !shard_needs_touch(shard, entry))
        CHECK(model->insertions - item->entered <= KEYS / 64 &&
              model->now - item->entered_at < 2 * SECOND);
    else
        make_newest(model, item);
    shard_touch(shard, entry);
}

static void sweep(struct model *model) {
    model->now += (micros)below(model, 500) * MILLISECOND;
    while (store_sweep(model->store, model->now, &model->sink))
        continue;
    CHECK(model->bytes <= model->limits.bytes);
}

static void change_limits(struct model *model) {
    model->limits.bytes = 64 * KIB << below(model, 8);
    model->limits.entries = below(model, 3) ? 0 : 2 + below(model, KEYS);
    model->usual_size = below(model, (size_t)16 << below(model, 10));
    store_set_limits(model->store, &model->limits);
    sweep(model);
}

static bool keeps_some(void *context, struct stored *entry) {
    struct model *model = context;
    struct item *item = item_of(model, entry);
    if (item->payload.value.size % 3 == 0)
        forget(model, item);
    return is_held(item);
}

static void clear(struct model *model, unsigned index) {
    shard_clear(store_shard(model->store, index));
    LIST_EACH (at, &model->lists[index])
        forget(model, item_at(at));
}

struct walk {
    struct model *model;
    struct list *last[32]; /* what each shard has shown last */
    bool seen[KEYS];
};

static bool check_order(void *context, struct stored *entry) {
    struct walk *walk = context;
    struct model *model = walk->model;
    struct item *item = item_of(model, entry);
    struct list **last = &walk->last[list_of(model, item) - model->lists];
    CHECK(!has_order(model) || item->link.next == (*last ? *last : list_of(model, item)));
    *last = &item->link;
    CHECK(!walk->seen[item - model->items]);
    walk->seen[item - model->items] = true;
    return true;
}

static void remove_key(struct model *model, struct item *item) {
    shard_remove(shard_of(model, item), hash_of(model, item), item->payload.key);
    forget(model, item);
}

/* Between its steps, sweeps move entries, and the one that it would see next may go. */
static void walk(struct model *model) {
    struct walk walk = {.model = model};
    store_walk_begin(model->store);
    while (store_walk_step(model->store, check_order, &walk)) {
        size_t shard = below(model, model->shard_count);
        struct list *next = walk.last[shard] ? walk.last[shard]->previous : NULL;
        if (has_order(model) && next && next != &model->lists[shard])
            remove_key(model, item_at(next));
        if (!is_nearly_full(model))
            store_sweep(model->store, -1, &model->sink);
    }
    store_walk_end(model->store);
    for (size_t i = 0; i < KEYS; i++)
        CHECK(walk.seen[i] || !is_held(&model->items[i]));
}

static void take_step(struct model *model) {
    struct item *item = &model->items[below(model, 1 + below(model, KEYS))];
    size_t choice = below(model, 2000);
    if (choice < 1100) {
        insert(model, item);
    } else if (choice < 1750) {
        get(model, item);
    } else if (choice < 1985) {
        remove_key(model, item);
    } else if (choice < 1995) {
        sweep(model);
    } else if (choice < 1997) {
        change_limits(model);
    } else if (choice < 1999) {
        store_revise(model->store, keeps_some, model);
        walk(model);
    } else {
        clear(model, (unsigned)below(model, model->shard_count));
    }
    CHECK(store_entries(model->store) == model->entries);
    CHECK(store_bytes(model->store) == model->bytes);
}

static struct model *model_new(int seed) {
    struct model *model = calloc(1, sizeof *model);
    model->random = (uint64_t)(model->seed = seed);
    model->shard_count = 1U << below(model, 6);
    model->store = store_new(model->shard_count, model->random);
    model->sink = (struct store_sink){see_removal, model};
    model->limits.eviction = (enum eviction)below(model, 3);
    for (size_t i = 0; i < sizeof model->noise; i++)
        model->noise[i] = (char)random_next(&model->random);
    for (unsigned i = 0; i < model->shard_count; i++)
        list_init(&model->lists[i]);
    for (size_t i = 0; i < KEYS; i++) {
        uint16_t number = (uint16_t)i;
        struct item *item = &model->items[number];
        list_init(&item->link);
        memcpy(item->key, &number, sizeof number);
        size_t more = below(model, 10) ? below(model, 20) : below(model, MOST_KEY - sizeof number);
        item->payload.key = bytes_of(item->key, sizeof number + more);
    }
    change_limits(model);
    return model;
}

TEST(the_store_agrees_with_a_map_and_lists) {
    for (int seed = 1; seed <= seed_count; seed++) {
        struct model *model = model_new(seed);
        for (; model->step < STEPS; model->step++)
            take_step(model);
        walk(model);
        store_destroy(model->store);
        for (size_t slot = 0; slot < MOST_HELD; slot++)
            hold(model, NULL, bytes_of(NULL, 0), slot);
        free(model);
    }
}

int main(int argc, char **argv) {
    seed_count = argc > 1 ? (int)strtol(argv[1], NULL, 10) : seed_count;
    const struct CMUnitTest tests[] = {cmocka_unit_test(the_store_agrees_with_a_map_and_lists)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
