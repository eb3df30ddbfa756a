/* A recall to one client is over when the client confirms it, or at the time that its lease had
 * when the recall was sent. A later renewal does not lengthen the wait, for its reply names the
 * recall's serial, and the client must apply that first.
 *
 * A recall takes its keys out of the record, but they stay known while it is open. Otherwise:
 *   1. a write recalls a key from a client that is cut off, and waits;
 *   2. a second write finds no holder, and is answered;
 *   3. the client serves the value from before both. */
#include "cache/client_recall.h"

#include "cache/client_state.h"
#include "wire/writer.h"

/* A lease that has run out is kept this long, so that a client that was only paused can go on. */
#define LAPSED_LEASE_LIFETIME (10 * SECOND)
/* A client is told to drop the whole group in place of a longer list of keys. */
#define MOST_KEY_BYTES (64 * KIB)

struct sent_recall {
    struct list link; /* in the lease's `unconfirmed` */
    struct recall *recall;
    unsigned slot;
    uint64_t serial;
    micros until;
};

struct recalled_key {
    struct keyed keyed;
    holder_set holders;
    struct recall *open_in; /* while it is in `open_keys`; else NULL */
};

struct recall {
    struct list link; /* in its group's */
    struct group *group;
    struct recall_wait *wait; /* or NULL */
    holder_set holders;       /* once it is sent, only those that have not confirmed */
    struct sent_recall *sent; /* in order of slot */
    size_t sent_count;
    size_t key_count; /* 0 for the whole group */
    struct recalled_key keys[];
};

static struct sent_recall *oldest_unconfirmed(const struct client_lease *lease) {
    return list_is_empty(&lease->unconfirmed)
               ? NULL
               : OWNER_OF(lease->unconfirmed.next, struct sent_recall, link);
}

static void start_timer(struct client_leases *leases, struct timers *timers, struct timer *timer,
                        micros due) {
    timers_add(timers, timer, due);
    context_wake_by(leases->context, due);
}

static micros next_event(const struct client_lease *lease) {
    const struct sent_recall *oldest = oldest_unconfirmed(lease);
    return oldest ? oldest->until : lease->until + (lease->is_ending ? 0 : LAPSED_LEASE_LIFETIME);
}

static void reset_timer(struct client_leases *leases, struct client_lease *lease) {
    timers_remove(&leases->lease_timers, &lease->timer);
    start_timer(leases, &leases->lease_timers, &lease->timer, next_event(lease));
}

static void set_ending(struct client_leases *leases, struct client_lease *lease) {
    leases->ending += !lease->is_ending;
    lease->is_ending = true;
    reset_timer(leases, lease);
}

static void finish_wait(struct deferred_work *work, struct recall_wait *wait) {
    struct recall *recall = wait->recall;
    wait->until = wait->not_before > work->now ? wait->not_before : 0;
    for (size_t i = 0; recall && i < recall->sent_count; i++) {
        if (!list_is_empty(&recall->sent[i].link))
            wait->until = GREATER(wait->until, recall->sent[i].until);
    }
    if (recall)
        recall->wait = NULL;
    work_defer(work, &wait->done);
}

static void continue_wait(struct deferred_work *work, struct client_leases *leases,
                          struct recall_wait *wait) {
    micros due = wait->recall ? wait->give_up_at : LESSER(wait->not_before, wait->give_up_at);
    if (due <= work->now || leases->stopped)
        finish_wait(work, wait);
    else
        start_timer(leases, &leases->wait_timers, &wait->timer, due);
}

static void close_key(struct client_leases *leases, struct recalled_key *key) {
    if (key->open_in)
        keymap_remove(&leases->open_keys, &key->keyed);
    key->open_in = NULL;
}

static void free_recall(struct client_leases *leases, struct recall *recall) {
    list_remove(&recall->link);
    for (size_t i = 0; i < recall->key_count; i++)
        close_key(leases, &recall->keys[i]);
    free(recall->sent);
    free(recall);
}

static bool slot_has_confirmed(const struct sent_recall *sent) {
    const struct recall *recall = sent->recall;
    const struct sent_recall *at = sent;
    while (at > recall->sent && at[-1].slot == sent->slot)
        at--;
    for (; at < recall->sent + recall->sent_count && at->slot == sent->slot; at++) {
        if (!list_is_empty(&at->link))
            return false;
    }
    return true;
}

static void end_sent(struct deferred_work *work, struct client_leases *leases,
                     struct sent_recall *sent) {
    struct recall *recall = sent->recall;
    struct recall_wait *wait = recall->wait;
    list_remove(&sent->link);
    if (slot_has_confirmed(sent))
        recall->holders &= ~((holder_set)1 << sent->slot);
    if (recall->holders)
        return;
    free_recall(leases, recall);
    if (wait) {
        wait->recall = NULL;
        timers_remove(&leases->wait_timers, &wait->timer);
        continue_wait(work, leases, wait);
    }
}

/* `names` is the encoded group and keys. If memory runs out, the client finds a serial missing. */
static void send_recall(struct client_lease *lease, const struct buffer *names) {
    struct buffer frame = {0};
    put_array(&frame, 3);
    put_nil(&frame);
    put_text(&frame, "recall");
    put_map(&frame, 4);
    put_uint_field(&frame, "lease", lease->keyed.hash);
    put_uint_field(&frame, "serial", ++lease->serial);
    buffer_append(&frame, names->data, names->size);
    if (frame.failed || names->failed)
        buffer_free(&frame);
    else
        lease->path->send(lease->path, &frame);
}

static void put_names_for(struct buffer *names, const struct recall *recall,
                          const covey_bytes *keys, holder_set slot) {
    size_t count = 0;
    size_t size = 0;
    for (size_t i = 0; i < recall->key_count; i++) {
        if (recall->keys[i].holders & slot) {
            count++;
            size += keys[i].size + 2;
        }
    }
    put_text_field(names, "group", recall->group->name);
    put_text(names, "keys");
    if (count == 0 || size > MOST_KEY_BYTES) {
        put_nil(names);
        return;
    }
    put_array(names, count);
    for (size_t i = 0; i < recall->key_count; i++) {
        if (recall->keys[i].holders & slot)
            put_bin(names, keys[i]);
    }
}

static holder_set unconfirmed_among(const struct list *recalls) {
    holder_set holders = 0;
    LIST_EACH (at, recalls)
        holders |= OWNER_OF(at, struct recall, link)->holders;
    return holders;
}

/* It takes over from an open recall of the same key only if it has new holders. So among writes
 * that overlap, a client is told again only until it has confirmed the first. */
static holder_set take_key(struct client_leases *leases, struct recall *recall, covey_bytes key,
                           struct recalled_key *taken) {
    uint64_t hash = store_hash(recall->group->store, key);
    holder_set recorded = copies_take(recall->group, hash);
    struct recalled_key *open =
        (struct recalled_key *)keymap_find(&leases->open_keys, hash, (covey_bytes){0});
    *taken = (struct recalled_key){.keyed.hash = hash, .holders = recorded};
    if (open)
        taken->holders |= open->holders & open->open_in->holders;
    if (recorded && open)
        close_key(leases, open);
    if (recorded) {
        taken->open_in = recall;
        keymap_add(&leases->open_keys, &taken->keyed);
    }
    return taken->holders;
}

static void take_holders(struct client_leases *leases, struct recall *recall,
                         const covey_bytes *keys) {
    struct near_group *near = recall->group->near;
    holder_set of_any_key = unconfirmed_among(&near->group_recalls);
    recall->holders = of_any_key;
    if (recall->key_count == 0)
        recall->holders |= copies_take_all(recall->group) | unconfirmed_among(&near->key_recalls);
    for (size_t i = 0; i < recall->key_count; i++) {
        recall->holders |= take_key(leases, recall, keys[i], &recall->keys[i]);
        recall->keys[i].holders |= of_any_key;
    }
    list_append(recall->key_count ? &near->key_recalls : &near->group_recalls, &recall->link);
}

/* A write may wait long, and many may wait, so each keeps only the room that its holders need. */
static void shrink_to_holders(const struct client_leases *leases, struct recall *recall) {
    size_t count = 0;
    for (holder_set rest = recall->holders; rest; rest &= rest - 1)
        count += leases->slot_sizes[__builtin_ctzll(rest)];
    struct sent_recall *less = count ? realloc(recall->sent, count * sizeof *less) : NULL;
    if (less)
        recall->sent = less;
}

/* NULL when out of memory, and then the record is as it was. */
static struct recall *begin_recall(struct client_leases *leases, struct group *group,
                                   const covey_bytes *keys, size_t count) {
    struct recall *recall = malloc(sizeof *recall + count * sizeof(struct recalled_key));
    struct sent_recall *sent = malloc(leases->by_number.count * sizeof *sent);
    if (!recall || !sent) {
        free(recall);
        free(sent);
        return NULL;
    }
    *recall = (struct recall){.group = group, .sent = sent, .key_count = count};
    take_holders(leases, recall, keys);
    shrink_to_holders(leases, recall);
    return recall;
}

static void send_to_slot(struct client_leases *leases, struct recall *recall,
                         const covey_bytes *keys, unsigned slot, micros now) {
    struct buffer names = {0};
    size_t sent_before = recall->sent_count;
    put_names_for(&names, recall, keys, (holder_set)1 << slot);
    LIST_EACH (at, &leases->slots[slot]) {
        struct client_lease *lease = OWNER_OF(at, struct client_lease, link);
        if (now >= lease->until) {
            set_ending(leases, lease);
            continue;
        }
        send_recall(lease, &names);
        struct sent_recall *sent = &recall->sent[recall->sent_count++];
        *sent = (struct sent_recall){
            .recall = recall, .slot = slot, .serial = lease->serial, .until = lease->until};
        list_append(&lease->unconfirmed, &sent->link);
        reset_timer(leases, lease);
    }
    if (recall->sent_count == sent_before)
        recall->holders &= ~((holder_set)1 << slot);
    buffer_free(&names);
}

/* With no memory to follow a recall, every lease is left to run out. Returns when they have. */
static micros end_every_lease(struct client_leases *leases) {
    micros until = 0;
    for (unsigned slot = 0; slot < HOLDER_SLOTS; slot++) {
        LIST_EACH (at, &leases->slots[slot]) {
            struct client_lease *lease = OWNER_OF(at, struct client_lease, link);
            recalls_end_lease(leases, lease);
            until = GREATER(until, lease->until);
        }
    }
    return until;
}

static void recall_for(struct client_leases *leases, struct group *group, const covey_bytes *keys,
                       size_t count, micros now, struct recall_wait *wait) {
    struct recall *recall = begin_recall(leases, group, keys, count);
    if (!recall) {
        micros until = end_every_lease(leases);
        if (wait)
            wait->not_before = GREATER(wait->not_before, until);
        return;
    }
    for (holder_set rest = recall->holders; rest; rest &= rest - 1)
        send_to_slot(leases, recall, keys, (unsigned)__builtin_ctzll(rest), now);
    if (recall->sent_count == 0) {
        free_recall(leases, recall);
        return;
    }
    struct stripe *stripe = stripe_lock_at(group, 0);
    stripe->counters.values[COUNTER_NEAR_RECALLS] += recall->sent_count;
    stripe_unlock(stripe);
    recall->wait = wait;
    if (wait)
        wait->recall = recall;
}

bool clients_recall(struct deferred_work *work, struct group *group, const covey_bytes *keys,
                    size_t count, struct recall_wait *wait) {
    struct client_leases *leases = group->context->client_leases;
    if (!group->near->was_used && (!wait || wait->not_before <= work->now))
        return false;
    pthread_mutex_lock(&leases->lock);
    if (wait) {
        wait->recall = NULL;
        wait->not_before = GREATER(wait->not_before, leases->abandoned_until);
    }
    if (leases->by_number.count > 0 && group->near->was_used)
        recall_for(leases, group, keys, count, work->now, wait);
    else if (count == 0)
        copies_take_all(group);
    bool waits = wait && (wait->recall || wait->not_before > work->now);
    if (waits)
        continue_wait(work, leases, wait);
    pthread_mutex_unlock(&leases->lock);
    return waits;
}

void recalls_add_lease(struct client_leases *leases, struct client_lease *lease) {
    list_init(&lease->unconfirmed);
    start_timer(leases, &leases->lease_timers, &lease->timer, next_event(lease));
}

void recalls_confirm(struct deferred_work *work, struct client_leases *leases,
                     struct client_lease *lease, uint64_t serial) {
    for (struct sent_recall *sent; (sent = oldest_unconfirmed(lease)) && sent->serial <= serial;)
        end_sent(work, leases, sent);
    reset_timer(leases, lease);
}

void recalls_remove_lease(struct deferred_work *work, struct client_leases *leases,
                          struct client_lease *lease) {
    for (struct sent_recall *sent; (sent = oldest_unconfirmed(lease));)
        end_sent(work, leases, sent);
    timers_remove(&leases->lease_timers, &lease->timer);
    if (lease->is_ending && --leases->ending == 0)
        context_wake_by(leases->context, work->now); /* the cluster may be waiting for that */
}

void recalls_end_lease(struct client_leases *leases, struct client_lease *lease) {
    if (lease->is_ending)
        return;
    struct buffer names = {0};
    put_text(&names, "group");
    put_nil(&names);
    put_text(&names, "keys");
    put_nil(&names);
    send_recall(lease, &names);
    buffer_free(&names);
    set_ending(leases, lease);
}

static void end_waits(struct deferred_work *work, struct client_leases *leases, micros due) {
    for (struct timer *timer; (timer = timers_due(&leases->wait_timers, due));) {
        timers_remove(&leases->wait_timers, timer);
        finish_wait(work, OWNER_OF(timer, struct recall_wait, timer));
    }
}

struct client_lease *recalls_expire(struct deferred_work *work, struct client_leases *leases) {
    for (struct timer *timer; (timer = timers_due(&leases->lease_timers, work->now));) {
        struct client_lease *lease = OWNER_OF(timer, struct client_lease, timer);
        struct sent_recall *oldest = oldest_unconfirmed(lease);
        if (!oldest)
            return lease;
        /* It is not renewed again, or a client that never confirms would hold up every write. */
        leases->lapses++;
        end_sent(work, leases, oldest);
        set_ending(leases, lease);
    }
    end_waits(work, leases, work->now);
    context_lower_alarm(leases->context, LESSER(timers_next(&leases->lease_timers),
                                                timers_next(&leases->wait_timers)));
    return NULL;
}

void recalls_give_up(struct deferred_work *work, struct client_leases *leases) {
    end_waits(work, leases, NEVER);
}
