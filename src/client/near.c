/* The copies are entries of a store. Each names its lease in the place of a validator.
 *
 * Copies are dropped before a lease's time is raised, and a hit reads that time while its
 * shard cannot change. So no hit sees a dropped copy together with the new time. */
#include "client/near.h"

#include "base/bounds.h"
#include "base/list.h"
#include "store/store.h"

#include <pthread.h>
#include <stdalign.h>
#include <stdlib.h>

enum { SHARDS = 32, DROP_SLOTS = 1024, LARGEST_SHARE = 4, RENEWALS_PER_LEASE = 3 };
enum { SWEEPS_PER_RENEWAL = 4 };

/* The wait before a node that gave no lease is asked again. It doubles. */
#define FIRST_RETRY (20 * MILLISECOND)
#define LONGEST_RETRY SECOND

struct near_lease {
    _Atomic(micros) until;
    /* Under the near cache's lock: */
    struct near *near;
    struct list link;
    uint64_t number; /* 0 if none is held */
    uint64_t serial; /* of the last recall that was applied */
    micros interval; /* between requests */
    micros asked_at;
};

struct lookups {
    alignas(64) uint64_t hits;
    uint64_t misses;
};

struct near {
    struct lookups lookups[SHARDS]; /* each under its shard's lock */
    struct store *store;
    uint64_t bytes;

    alignas(64) pthread_mutex_t lock; /* taken before a shard's */
    struct list leases;
    uint64_t recalls;
    uint64_t evictions;
    /* Drops are numbered, so that a reply can be refused if one has come since its request. Keys
     * share slots, which at worst refuses a good reply. */
    uint64_t drops;
    uint64_t last_wide_drop; /* of a group or a lease */
    uint64_t last_drop[DROP_SLOTS];
};

/* A copy's key in the store: the size of the group's name, that name, and the key. */
struct full_key {
    covey_bytes bytes;
    uint64_t hash;
    unsigned shard;
    char space[1 + LIMIT_NAME + LIMIT_KEY];
};

/* False for what no node would take. */
static bool make_key(const struct near *near, covey_bytes group, covey_bytes key,
                     struct full_key *full) {
    if (group.size > LIMIT_NAME || key.size > LIMIT_KEY)
        return false;
    full->space[0] = (char)group.size;
    bytes_copy(full->space + 1, group);
    bytes_copy(full->space + 1 + group.size, key);
    full->bytes = bytes_of(full->space, 1 + group.size + key.size);
    full->hash = store_hash(near->store, full->bytes);
    full->shard = store_shard_index(near->store, full->hash);
    return true;
}

static covey_bytes group_of(const struct stored *copy) {
    const uint8_t *key = stored_key(copy).data;
    return bytes_of(key + 1, key[0]);
}

static const struct near_lease *lease_of(const struct stored *copy) {
    void *lease;
    memcpy(&lease, stored_validator(copy).data, sizeof lease);
    return lease;
}

static struct shard *lock_shard(struct near *near, unsigned index) {
    struct shard *shard = store_shard(near->store, index);
    shard_lock(shard);
    return shard;
}

struct near *near_new(uint64_t bytes, uint64_t seed) {
    struct near *near = aligned_alloc(alignof(struct near), sizeof *near);
    struct store *store = near ? store_new(SHARDS, seed) : NULL;
    if (!store) {
        free(near);
        return NULL;
    }
    *near = (struct near){.store = store, .bytes = bytes};
    pthread_mutex_init(&near->lock, NULL);
    list_init(&near->leases);
    store_set_limits(store, &(struct store_limits){.bytes = bytes, .eviction = EVICTION_LRU});
    return near;
}

struct near_lease *near_add_lease(struct near *near) {
    struct near_lease *lease = malloc(sizeof *lease);
    if (!lease)
        return NULL;
    *lease = (struct near_lease){.near = near, .interval = FIRST_RETRY, .asked_at = -NEVER};
    pthread_mutex_lock(&near->lock);
    list_append(&near->leases, &lease->link);
    pthread_mutex_unlock(&near->lock);
    return lease;
}

void near_destroy(struct near *near) {
    if (!near)
        return;
    for (struct list *at; (at = list_take(&near->leases));)
        free(OWNER_OF(at, struct near_lease, link));
    store_destroy(near->store);
    pthread_mutex_destroy(&near->lock);
    free(near);
}

covey_near_stats near_stats(struct near *near) {
    pthread_mutex_lock(&near->lock);
    covey_near_stats stats = {.hits = store_read_hits(near->store),
                              .recalls = near->recalls,
                              .evictions = near->evictions,
                              .entries = store_entries(near->store),
                              .bytes = store_bytes(near->store)};
    LIST_EACH (at, &near->leases)
        stats.leases += OWNER_OF(at, struct near_lease, link)->number != 0;
    pthread_mutex_unlock(&near->lock);
    for (unsigned i = 0; i < SHARDS; i++) {
        struct shard *shard = lock_shard(near, i);
        stats.hits += near->lookups[i].hits;
        stats.misses += near->lookups[i].misses;
        shard_unlock(shard);
    }
    return stats;
}

/* The copy if it may be served, or NULL. */
static struct stored *find_good(const struct shard *shard, const struct full_key *full,
                                micros now) {
    struct stored *copy = shard_find(shard, full->hash, full->bytes);
    return copy && now < stored_expires(copy) && now < lease_of(copy)->until ? copy : NULL;
}

/* False when out of memory. */
static bool share_value(const struct stored *copy, covey_value **value) {
    *value = copy->absent ? NULL : stored_share(copy);
    return *value || copy->absent;
}

static bool get_without_lock(struct shard *shard, const struct full_key *full, micros now,
                             covey_value **value) {
    struct read_slot *slot = shard_begin_read(shard);
    if (!slot)
        return false;
    const struct stored *copy = find_good(shard, full, now);
    bool is_hit = copy && !shard_needs_touch(shard, copy) && share_value(copy, value);
    shard_end_read(slot, is_hit);
    return is_hit;
}

bool near_get(struct near *near, covey_bytes group, covey_bytes key, micros now,
              covey_value **value) {
    struct full_key full;
    if (!make_key(near, group, key, &full))
        return false;
    if (get_without_lock(store_shard(near->store, full.shard), &full, now, value))
        return true;
    struct shard *shard = lock_shard(near, full.shard);
    struct stored *copy = find_good(shard, &full, now);
    bool is_hit = copy && share_value(copy, value);
    if (is_hit) {
        shard_touch(shard, copy);
        near->lookups[full.shard].hits++;
    } else {
        near->lookups[full.shard].misses++;
    }
    shard_unlock(shard);
    return is_hit;
}

struct near_request near_begin_request(struct near_lease *lease, micros now) {
    if (!lease)
        return (struct near_request){0};
    pthread_mutex_lock(&lease->near->lock);
    struct near_request request = {lease, lease->number, lease->near->drops, now};
    pthread_mutex_unlock(&lease->near->lock);
    return request;
}

/* It runs under the near cache's lock. */
static void count_eviction(void *context, unsigned shard, const struct stored *copy,
                           covey_eviction_cause cause) {
    (void)shard, (void)copy;
    ((struct near *)context)->evictions += cause == COVEY_EVICTED;
}

void near_keep(const struct near_request *request, const struct reply *reply, size_t index,
               covey_bytes group, covey_bytes key, const covey_bytes *value) {
    uint64_t keep_ms = 0;
    read_uint(read_item(read_field(reply->extra, "keep_ms"), index), &keep_ms);
    if (!request->number || keep_ms == 0)
        return;
    struct near *near = request->lease->near;
    struct full_key full;
    if (!make_key(near, group, key, &full) ||
        full.bytes.size + (value ? value->size : 0) > near->bytes / LARGEST_SHARE)
        return;
    const void *lease = request->lease;
    covey_value *copy =
        entry_new_in(store_arena(near->store), full.bytes, value ? *value : covey_text(""),
                     bytes_of(&lease, sizeof lease));
    if (!copy)
        return;
    copy->lifetime =
        (struct lifetime){micros_after(request->sent, micros_from_ms(keep_ms)), .absent = !value};

    pthread_mutex_lock(&near->lock);
    if (GREATER(near->last_wide_drop, near->last_drop[full.hash % DROP_SLOTS]) <= request->drops) {
        struct shard *shard = lock_shard(near, full.shard);
        shard_insert(shard, full.hash, copy, false);
        shard_unlock(shard);
        store_trim(near->store, entry_cost(copy), &(struct store_sink){count_eviction, near});
    }
    pthread_mutex_unlock(&near->lock);
    covey_value_release(copy);
}

/* From here to near_drop, the functions need the near cache's lock. */

static bool sweep(struct near *near, micros now) {
    return store_sweep(near->store, now, &(struct store_sink){count_eviction, near});
}

static void drop_key(struct near *near, covey_bytes group, covey_bytes key) {
    struct full_key full;
    if (!make_key(near, group, key, &full))
        return;
    near->last_drop[full.hash % DROP_SLOTS] = ++near->drops;
    struct shard *shard = lock_shard(near, full.shard);
    shard_remove(shard, full.hash, full.bytes);
    shard_unlock(shard);
}

/* NULL stands for any. */
struct scope {
    const struct near_lease *lease;
    const covey_bytes *group;
};

static bool is_outside(void *context, struct stored *copy) {
    const struct scope *scope = context;
    return (scope->lease && scope->lease != lease_of(copy)) ||
           (scope->group && !bytes_equal(*scope->group, group_of(copy)));
}

static void drop_all(struct near *near, struct scope scope) {
    near->last_wide_drop = ++near->drops;
    store_revise(near->store, is_outside, &scope);
    while (sweep(near, 0)) /* it may be the last call for a long time */
        continue;
}

static void put_renewal(struct near_lease *lease, micros now, struct buffer *frame) {
    lease->asked_at = now;
    put_array(frame, 4);
    put_uint(frame, (uint64_t)now); /* as the id, so that the reply says when it was sent */
    put_text(frame, "lease");
    if (lease->number)
        put_uint(frame, lease->number);
    else
        put_nil(frame);
    put_uint(frame, lease->serial);
}

static void end_lease(struct near_lease *lease, struct buffer *frame) {
    if (!lease->number)
        return;
    lease->until = 0;
    drop_all(lease->near, (struct scope){.lease = lease});
    put_array(frame, 3);
    put_uint(frame, 0);
    put_text(frame, "end_lease");
    put_uint(frame, lease->number);
    lease->number = lease->serial = 0;
    lease->interval = FIRST_RETRY;
}

static void apply_recall(struct near_lease *lease, const msgpack_object *recall, uint64_t serial) {
    const msgpack_object *keys = read_field(recall, "keys");
    covey_bytes group;
    covey_bytes key;
    if (serial > lease->serial + 1 || !read_bytes(read_field(recall, "group"), &group)) {
        drop_all(lease->near, (struct scope){.lease = lease});
    } else if (!read_is(keys, MSGPACK_OBJECT_ARRAY)) {
        drop_all(lease->near, (struct scope){lease, &group});
    } else {
        for (size_t i = 0; read_bytes(read_item(keys, i), &key); i++)
            drop_key(lease->near, group, key);
    }
    lease->serial = serial;
    lease->near->recalls++;
}

static void take_result(struct near_lease *lease, const struct reply *reply, micros now,
                        struct buffer *frame) {
    uint64_t number = read_count(reply->result, "lease");
    uint64_t serial = read_count(reply->result, "serial");
    micros term = micros_from_ms(read_count(reply->result, "lease_ms"));
    if (!lease->number && read_flag(read_field(reply->result, "new"))) {
        lease->number = number;
        lease->serial = serial;
    }
    if (!number || number != lease->number)
        return;
    if (term == 0) {
        end_lease(lease, frame);
        return;
    }
    if (serial > lease->serial) {
        drop_all(lease->near, (struct scope){.lease = lease});
        lease->serial = serial;
        put_renewal(lease, now, frame);
    }
    micros until = micros_after((micros)LESSER(reply->id, NEVER), term);
    lease->until = GREATER(lease->until, until);
    lease->interval = term / RENEWALS_PER_LEASE;
}

void near_drop(struct near *near, covey_bytes group, const covey_bytes *keys, size_t count) {
    pthread_mutex_lock(&near->lock);
    if (count == 0)
        drop_all(near, (struct scope){.group = &group});
    for (size_t i = 0; i < count; i++)
        drop_key(near, group, keys[i]);
    pthread_mutex_unlock(&near->lock);
}

void near_renew(struct near_lease *lease, micros now, struct buffer *frame) {
    pthread_mutex_lock(&lease->near->lock);
    if (!lease->number)
        lease->interval = LESSER(2 * lease->interval, LONGEST_RETRY);
    put_renewal(lease, now, frame);
    /* Renewals come regularly while the cache is in use, so they also do the store's upkeep. */
    for (int step = 0; step < SWEEPS_PER_RENEWAL && sweep(lease->near, now); step++)
        continue;
    pthread_mutex_unlock(&lease->near->lock);
}

void near_receive(struct near_lease *lease, const struct reply *reply, micros now,
                  struct buffer *frame) {
    uint64_t serial = read_count(reply->result, "serial");
    pthread_mutex_lock(&lease->near->lock);
    if (reply->has_id) {
        take_result(lease, reply, now, frame);
    } else if (lease->number && read_count(reply->result, "lease") == lease->number &&
               serial > lease->serial) {
        apply_recall(lease, reply->result, serial);
        put_renewal(lease, now, frame);
    }
    pthread_mutex_unlock(&lease->near->lock);
}

void near_end(struct near_lease *lease, struct buffer *frame) {
    pthread_mutex_lock(&lease->near->lock);
    end_lease(lease, frame);
    pthread_mutex_unlock(&lease->near->lock);
}

bool near_is_held(struct near_lease *lease) {
    return near_begin_request(lease, 0).number != 0;
}

micros near_renewal_due(struct near_lease *lease) {
    pthread_mutex_lock(&lease->near->lock);
    micros due = lease->asked_at + lease->interval;
    pthread_mutex_unlock(&lease->near->lock);
    return due;
}
