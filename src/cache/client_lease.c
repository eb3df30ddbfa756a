/* A lease lasts as long as the shortest near_lease among the groups. The client times it from when
 * it sent the request, and this node from when that arrived, so the client's time ends first. */
#include "cache/client_lease.h"

#include "base/hash.h"
#include "base/random.h"
#include "cache/client_recall.h"
#include "cache/client_state.h"
#include "cache/entries.h"
#include "cache/hot.h"
#include "wire/reply.h"

enum { MOST_LEASES = 16384, NUMBER_BITS = 53 }; /* a number fits in a double */

struct client_leases *client_leases_new(struct cache_context *context, uint64_t seed) {
    struct client_leases *leases = malloc(sizeof *leases);
    if (!leases)
        return NULL;
    *leases = (struct client_leases){.context = context, .random = seed};
    pthread_mutex_init(&leases->lock, NULL);
    list_init(&leases->groups);
    for (unsigned slot = 0; slot < HOLDER_SLOTS; slot++)
        list_init(&leases->slots[slot]);
    return leases;
}

struct near_group *near_group_new(struct group *group) {
    struct near_group *near = calloc(1, sizeof *near);
    if (near) {
        near->group = group;
        list_init(&near->link);
        list_init(&near->key_recalls);
        list_init(&near->group_recalls);
    }
    return near;
}

static struct client_lease *find(const struct client_leases *leases, uint64_t number) {
    return (struct client_lease *)keymap_find(&leases->by_number, number, (covey_bytes){0});
}

/* The slots take turns, so that a new lease inherits few of an old one's records. */
static unsigned emptiest_slot(const struct client_leases *leases) {
    unsigned best = (leases->last_slot + 1) % HOLDER_SLOTS;
    for (unsigned step = 2; step <= HOLDER_SLOTS; step++) {
        unsigned slot = (leases->last_slot + step) % HOLDER_SLOTS;
        if (leases->slot_sizes[slot] < leases->slot_sizes[best])
            best = slot;
    }
    return best;
}

static struct client_lease *add_lease(struct client_leases *leases, micros now) {
    struct client_lease *lease =
        leases->term > 0 && leases->by_number.count < MOST_LEASES ? malloc(sizeof *lease) : NULL;
    if (!lease)
        return NULL;
    *lease = (struct client_lease){.slot = emptiest_slot(leases), .until = now};
    while (lease->keyed.hash == 0 || find(leases, lease->keyed.hash))
        lease->keyed.hash = random_next(&leases->random) >> (64 - NUMBER_BITS);
    keymap_add(&leases->by_number, &lease->keyed);
    list_append(&leases->slots[lease->slot], &lease->link);
    leases->slot_sizes[lease->slot]++;
    leases->last_slot = lease->slot;
    recalls_add_lease(leases, lease);
    return lease;
}

static void remove_lease(struct deferred_work *work, struct client_leases *leases,
                         struct client_lease *lease) {
    recalls_remove_lease(work, leases, lease);
    keymap_remove(&leases->by_number, &lease->keyed);
    list_remove(&lease->link);
    leases->slot_sizes[lease->slot]--;
    lease->path->release(lease->path);
    free(lease);
}

static void reply(const struct lease_request *request, const struct client_lease *lease,
                  micros term) {
    struct buffer frame = {0};
    uint64_t number = lease ? lease->keyed.hash : request->number;
    reply_begin(&frame, &request->id, COVEY_OK);
    put_map(&frame, 4);
    put_text(&frame, "lease");
    if (number)
        put_uint(&frame, number);
    else
        put_nil(&frame);
    put_bool_field(&frame, "new", lease && !request->number);
    put_uint_field(&frame, "serial", lease ? lease->serial : 0);
    put_uint_field(&frame, "lease_ms", (uint64_t)(term / MILLISECOND));
    request->path->send(request->path, &frame);
}

void client_lease_renew(struct deferred_work *work, struct client_leases *leases,
                        const struct lease_request *request) {
    struct reply_path *unused = request->path;
    pthread_mutex_lock(&leases->lock);
    struct client_lease *lease =
        request->number ? find(leases, request->number) : add_lease(leases, work->now);
    micros term = lease && !lease->is_ending ? leases->term : 0;
    if (term > 0)
        lease->until = GREATER(lease->until, work->now + with_clock_margin(term));
    if (lease) {
        unused = lease->path;
        lease->path = request->path;
        recalls_confirm(work, leases, lease, request->serial);
    }
    reply(request, lease, term);
    pthread_mutex_unlock(&leases->lock);
    if (unused)
        unused->release(unused);
}

void client_lease_end(struct deferred_work *work, struct client_leases *leases, uint64_t number) {
    pthread_mutex_lock(&leases->lock);
    struct client_lease *lease = find(leases, number);
    if (lease)
        remove_lease(work, leases, lease);
    pthread_mutex_unlock(&leases->lock);
}

uint64_t client_lease_holder(struct group *group, uint64_t number) {
    struct client_leases *leases = group->context->client_leases;
    if (group->near->lease == 0)
        return 0;
    pthread_mutex_lock(&leases->lock);
    const struct client_lease *lease = group->near->lease > 0 ? find(leases, number) : NULL;
    holder_set holder = lease && !lease->is_ending ? (holder_set)1 << lease->slot : 0;
    if (holder && !group->near->was_used)
        group->near->was_used = true;
    leases->has_records |= holder != 0;
    pthread_mutex_unlock(&leases->lock);
    return holder;
}

/* Until when this node can vouch for the answer: while it is what one of its own keys holds, or a
 * hot copy. Any other answer may have been read before a write that has since come here. */
static micros vouched_until(struct stripe *stripe, uint64_t hash, covey_bytes key,
                            const struct answer *answer) {
    const struct stored *entry = shard_find(stripe->shard, hash, key);
    if (!entry || !stored_has_value(entry, answer->entry))
        return hot_copy_ends(stripe, hash, key, answer);
    struct route route = route_of(stripe, key, false);
    return route.kind == ROUTE_HERE && !route.keeps_nothing ? stored_expires(entry) : 0;
}

micros client_lease_grant(struct deferred_work *work, struct group *group, covey_bytes key,
                          const struct answer *answer, uint64_t holder) {
    if (answer_failed(answer) || answer->token)
        return 0;
    uint64_t hash = store_hash(group->store, key);
    struct stripe *stripe = stripe_lock(group, hash);
    micros left = vouched_until(stripe, hash, key, answer) - work->now;
    left -= with_clock_margin(left) - left;
    if (left < MILLISECOND || policy_of(stripe)->near_lease == 0) {
        stripe_unlock(stripe);
        return 0;
    }
    size_t added = 0;
    enum copy_result result = copies_add(stripe, hash, holder, &added);
    stripe->counters.values[COUNTER_NEAR_COPIES] += result == COPY_ADDED;
    stripe->counters.values[COUNTER_NEAR_OVERFLOWS] += result == COPY_NO_ROOM;
    stripe_unlock(stripe);
    if (result == COPY_NO_ROOM)
        clients_recall(work, group, NULL, 0, NULL);
    if (added)
        entries_trim(work, group, added);
    return result == COPY_ADDED ? left : 0;
}

static micros shortest_near_lease(const struct client_leases *leases) {
    micros shortest = 0;
    LIST_EACH (at, &leases->groups) {
        micros lease = OWNER_OF(at, struct near_group, link)->lease;
        shortest = shortest ? LESSER(shortest, lease) : lease;
    }
    return shortest;
}

static void end_all(struct client_leases *leases) {
    for (unsigned slot = 0; leases->ending < leases->by_number.count && slot < HOLDER_SLOTS;
         slot++) {
        LIST_EACH (at, &leases->slots[slot])
            recalls_end_lease(leases, OWNER_OF(at, struct client_lease, link));
    }
}

void client_leases_set_group(struct deferred_work *work, struct group *group, micros near_lease) {
    struct client_leases *leases = group->context->client_leases;
    struct near_group *near = group->near;
    if (near_lease == near->lease)
        return;
    pthread_mutex_lock(&leases->lock);
    leases->version++;
    leases->former_length = GREATER(leases->former_length, leases->length);
    if ((near_lease > 0) != (near->lease > 0))
        leases->digest ^= hash_bytes(covey_text(group->name), 0);
    near->lease = near_lease;
    list_remove(&near->link);
    if (near_lease > 0)
        list_append(&leases->groups, &near->link);
    leases->length = shortest_near_lease(leases);
    leases->term = 0;
    end_all(leases);
    pthread_mutex_unlock(&leases->lock);
    context_wake_by(leases->context, work->now);
}

struct lease_terms client_leases_terms(struct client_leases *leases) {
    pthread_mutex_lock(&leases->lock);
    if (leases->ending == 0)
        leases->former_length = 0;
    struct lease_terms terms = {.length = GREATER(leases->length, leases->former_length),
                                .groups = leases->former_length ? 0 : leases->digest,
                                .version = leases->version,
                                .count = leases->by_number.count,
                                .ending = leases->ending,
                                .lapses = leases->lapses};
    pthread_mutex_unlock(&leases->lock);
    return terms;
}

void client_leases_allow(struct client_leases *leases, micros longest, uint64_t version) {
    pthread_mutex_lock(&leases->lock);
    leases->term =
        version == leases->version && !leases->stopped ? LESSER(leases->length, longest) : 0;
    if (leases->term == 0)
        end_all(leases);
    pthread_mutex_unlock(&leases->lock);
}

void client_leases_end_all(struct client_leases *leases) {
    pthread_mutex_lock(&leases->lock);
    end_all(leases);
    pthread_mutex_unlock(&leases->lock);
}

uint64_t client_leases_version(const struct client_leases *leases) {
    return leases->version;
}

micros group_near_lease(const struct group *group) {
    return group->near->lease;
}

void client_leases_tick(struct deferred_work *work, struct client_leases *leases) {
    pthread_mutex_lock(&leases->lock);
    for (struct client_lease *over; (over = recalls_expire(work, leases));)
        remove_lease(work, leases, over);
    if (leases->has_records && leases->by_number.count == 0) {
        leases->has_records = false;
        LIST_EACH (at, &leases->groups)
            copies_take_all(OWNER_OF(at, struct near_group, link)->group);
    }
    pthread_mutex_unlock(&leases->lock);
}

void client_leases_stop(struct deferred_work *work, struct client_leases *leases) {
    pthread_mutex_lock(&leases->lock);
    leases->stopped = true;
    leases->term = 0;
    recalls_give_up(work, leases);
    for (unsigned slot = 0; slot < HOLDER_SLOTS; slot++) {
        LIST_EACH (at, &leases->slots[slot]) {
            struct client_lease *lease = OWNER_OF(at, struct client_lease, link);
            leases->abandoned_until = GREATER(leases->abandoned_until, lease->until);
            remove_lease(work, leases, lease);
        }
    }
    pthread_mutex_unlock(&leases->lock);
}

void client_leases_destroy(struct client_leases *leases) {
    if (leases)
        pthread_mutex_destroy(&leases->lock);
    free(leases);
}
