/* A shard's mutex, and reads that go without it.
 *
 * Taking a mutex writes to it, so hits on two CPUs would pass its cache line back and forth. A read
 * instead names its shards in a slot of its own CPU, and only looks at each shard's `access`:
 *
 *   1. A reader fills its slot, and then sees that `access` is READ, or makes it so from UNREAD.
 *   2. A locker makes `access` LOCKED. If it was READ, it then waits until no slot names the shard.
 *
 * Both orders are sequentially consistent. So either the reader sees LOCKED and goes to the mutex,
 * or the locker sees the slot and waits. A read never waits for a locker. */
#include "store/shard.h"

#include "store/internal.h"

#include <sched.h>
#include <time.h>

enum access { UNREAD, READ, LOCKED };

enum { MOST_SPINS = 2000 };

static void wait_for_reader(const struct read_slot *slot, const struct shard *shard) {
    for (int spins = 0; slot->shards >> shard->index & 1; spins += spins < MOST_SPINS) {
        if (spins == MOST_SPINS) /* the reader has lost its CPU, perhaps to this thread */
            nanosleep(&(struct timespec){.tv_nsec = 1}, NULL);
    }
}

void shard_lock(struct shard *shard) {
    pthread_mutex_lock(&shard->lock);
    if (atomic_exchange(&shard->access, LOCKED) == UNREAD)
        return;
    for (unsigned used = shard->store->slots_used; used; used &= used - 1)
        wait_for_reader(&shard->store->slots[__builtin_ctz(used)], shard);
}

void shard_unlock(struct shard *shard) {
    atomic_store_explicit(&shard->access, UNREAD, memory_order_release);
    pthread_mutex_unlock(&shard->lock);
}

static bool admits_reader(struct shard *shard) {
    unsigned access = shard->access;
    if (access == UNREAD && atomic_compare_exchange_strong(&shard->access, &access, READ))
        return true;
    return access == READ;
}

struct read_slot *shards_begin_read(struct store *store, uint32_t *shards) {
    unsigned index = (unsigned)sched_getcpu() % READ_SLOTS;
    if (!(store->slots_used & 1U << index))
        store->slots_used |= 1U << index;
    struct read_slot *slot = &store->slots[index];
    uint32_t none = 0;
    uint32_t wanted = *shards;
    if (!atomic_compare_exchange_strong(&slot->shards, &none, wanted))
        return NULL;
    for (uint32_t left = wanted; left; left &= left - 1) {
        if (!admits_reader(&store->shards[__builtin_ctz(left)]))
            *shards ^= left & -left;
    }
    if (*shards != wanted) /* or a locker could find the slot taken every time that it looks */
        atomic_store_explicit(&slot->shards, *shards, memory_order_release);
    return *shards ? slot : NULL;
}

struct read_slot *shard_begin_read(struct shard *shard) {
    return shards_begin_read(shard->store, &(uint32_t){1U << shard->index});
}

void shard_end_read(struct read_slot *slot, bool is_hit) {
    atomic_store_explicit(&slot->hits, RELAXED(slot->hits) + is_hit, memory_order_relaxed);
    atomic_store_explicit(&slot->shards, 0, memory_order_release);
}
