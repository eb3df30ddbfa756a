#include "cluster/handoff.h"

#include "cache/cache.h"
#include "cluster/giver.h"
#include "cluster/item.h"
#include "cluster/view.h"
#include "membership/calls.h"
#include "membership/status.h"

#include <stdlib.h>

#define STEP_BYTES MIB

struct handoff {
    struct group *group; /* the one that the pass is in, or NULL */
    bool is_purge;
    uint64_t pass; /* tells the batches of this pass from those of an abandoned one */
    uint64_t half; /* of the group's entries */
    uint64_t seen;
    uint64_t handed;
    unsigned batches; /* awaiting a reply */
    bool refused;
    micros step_at;
    micros gave_at; /* when an entry last went to a new owner */
};

/* What one step sends to one peer. */
struct batch {
    struct peer_call call;
    struct handoff *handoff;
    struct batch *next;
    peer_id peer;
    uint64_t pass;
    struct group *group;
    struct buffer entries; /* of struct batch_entry, until it is sent */
    size_t count;
};

struct batch_entry {
    covey_value *entry; /* a reference, so that no large value is copied under a stripe's lock */
    struct lifetime lifetime;
};

struct step {
    struct cluster *cluster;
    micros now;
    micros grace;
    struct batch *batches;
    size_t bytes;
};

struct handoff *handoff_new(void) {
    struct handoff *handoff = malloc(sizeof *handoff);
    if (handoff)
        *handoff = (struct handoff){.gave_at = -NEVER};
    return handoff;
}

void handoff_abandon(struct cluster *cluster) {
    struct handoff *handoff = cluster->handoff;
    if (handoff->group && !handoff->is_purge)
        store_walk_end(group_store(handoff->group));
    else if (handoff->group)
        store_purge_end(group_store(handoff->group));
    handoff->group = NULL;
    handoff->batches = 0;
    handoff->refused = false;
    handoff->pass++;
}

/* True if some key is not this node's. */
static bool has_others(const struct cluster *cluster) {
    const struct routing *routing = &view_current(cluster)->now;
    for (size_t i = 0; i < routing->placement->count; i++) {
        if (routing_is_live(routing, i) && routing->placement->slots[i].peer != NO_PEER)
            return true;
    }
    return false;
}

static void walk_next_group(struct cluster *cluster) {
    struct handoff *handoff = cluster->handoff;
    handoff->group = cache_next_group(cluster->membership->cache, handoff->group);
    if (handoff->group) {
        handoff->seen = 0;
        handoff->half = store_entries(group_store(handoff->group)) / 2;
        store_walk_begin(group_store(handoff->group));
    }
}

void handoff_begin(struct cluster *cluster) {
    cluster->handoff->is_purge = false;
    if (has_others(cluster))
        walk_next_group(cluster);
}

static struct batch *batch_for(struct step *step, peer_id peer) {
    struct batch **at = &step->batches;
    while (*at && (*at)->peer != peer)
        at = &(*at)->next;
    if (!*at && (*at = calloc(1, sizeof **at)))
        (*at)->peer = peer;
    return *at;
}

static bool is_of_use_to(const struct step *step, peer_id peer, const struct stored *entry) {
    if (entry->must_revalidate &&
        !peer_heeds_must_revalidate(peer_by_id(step->cluster->membership, peer)))
        return false;
    return lifetime_covers(stored_lifetime(entry), step->grace, step->now);
}

static bool gather(void *context, struct stored *entry) {
    struct step *step = context;
    step->cluster->handoff->seen++;
    peer_id owner = routing_peer(&view_current(step->cluster)->now, stored_key(entry));
    bool wanted = owner != NO_PEER && is_of_use_to(step, owner, entry);
    struct batch *batch = wanted ? batch_for(step, owner) : NULL;
    bool has_room = batch && buffer_reserve(&batch->entries, sizeof(struct batch_entry));
    struct batch_entry item = {has_room ? stored_share(entry) : NULL, stored_lifetime(entry)};
    if (item.entry) {
        buffer_append(&batch->entries, &item, sizeof item);
        batch->count++;
        step->bytes += entry_cost(item.entry);
    }
    return step->bytes < LESSER(STEP_BYTES, step->cluster->membership->settings.handoff_rate / 20);
}

static void end_batch(struct peer_call *call, struct deferred_work *work, enum call_outcome how,
                      const struct reply *reply) {
    (void)how;
    struct batch *batch = OWNER_OF(call, struct batch, call);
    struct handoff *handoff = batch->handoff;
    bool taken = reply_is_ok(reply) && !read_flag(read_field(reply->result, "again"));
    if (taken) {
        handoff->handed += batch->count;
        group_count(batch->group, COUNTER_HANDED_OUT, batch->count);
    }
    if (batch->pass == handoff->pass) {
        handoff->batches--;
        handoff->refused |= !taken;
        cache_wake_by(work->cache, GREATER(handoff->step_at, work->now));
    }
    free(batch);
}

static void send_batch(struct cluster *cluster, micros now, struct batch *batch, bool warm) {
    struct peer *peer = peer_by_id(cluster->membership, batch->peer);
    struct buffer frame = {0};
    batch->call = (struct peer_call){.peer = peer, .op = PEER_HANDOFF, .end = end_batch};
    batch->handoff = cluster->handoff;
    batch->pass = cluster->handoff->pass;
    batch->group = cluster->handoff->group;
    peer_call_begin(cluster->membership, &batch->call,
                    now + cluster->membership->settings.down_after, &frame, 6);
    put_text_field(&frame, "group", group_name(batch->group));
    put_uint_field(&frame, "to", peer->status.incarnation);
    put_duration_field(&frame, "at", peer_clock_at(peer, now));
    put_reached_by(cluster->membership, &frame);
    put_bool_field(&frame, "warm", warm);
    put_text(&frame, "entries");
    put_array(&frame, batch->count);
    for (size_t i = 0; i < batch->count; i++) {
        const struct batch_entry *item = (struct batch_entry *)(void *)batch->entries.data + i;
        put_array(&frame, 6);
        put_bin(&frame, entry_key(item->entry));
        if (item->lifetime.absent)
            put_nil(&frame);
        else
            put_bin(&frame, entry_value(item->entry));
        put_duration(&frame, time_left(item->lifetime.expires, now));
        put_lifetime_details(&frame,
                             &(struct answer){.expires = item->lifetime.expires,
                                              .has_group_ttl = item->lifetime.has_group_ttl,
                                              .must_revalidate = item->lifetime.must_revalidate},
                             now);
        covey_value_release(item->entry);
    }
    buffer_free(&batch->entries);
    peer_call_send(cluster->membership, &batch->call, &frame);
    cluster->handoff->batches++;
    cluster->handoff->gave_at = now;
}

enum pass_state handoff_step(struct cluster *cluster, struct deferred_work *work) {
    struct handoff *handoff = cluster->handoff;
    if (handoff->batches > 0)
        return PASS_RUNNING;
    if (handoff->refused || !handoff->group)
        return handoff->refused ? PASS_REFUSED : PASS_DONE;
    if (work->now >= handoff->step_at) {
        /* The more recent half may push out the receiver's oldest entries; the rest only fills
         * free room, or it would push out the half that came before it. */
        bool warm = handoff->seen <= handoff->half;
        struct policy policy = group_policy(handoff->group);
        struct step step = {.cluster = cluster, .now = work->now, .grace = policy_grace(&policy)};
        bool more = store_walk_step(group_store(handoff->group), gather, &step);
        for (struct batch *batch = step.batches; batch; batch = batch->next)
            send_batch(cluster, work->now, batch, warm);
        if (!more) {
            store_walk_end(group_store(handoff->group));
            walk_next_group(cluster);
        }
        micros pause =
            (micros)(step.bytes * (uint64_t)SECOND / cluster->membership->settings.handoff_rate);
        handoff->step_at = work->now + GREATER(pause, MILLISECOND / 4);
    }
    cache_wake_by(cluster->membership->cache, handoff->step_at);
    return PASS_RUNNING;
}

static bool is_own(void *context, struct stored *entry) {
    const struct cluster *cluster = context;
    return routing_peer(&view_current(cluster)->now, stored_key(entry)) == NO_PEER;
}

static void purge_next_group(struct cluster *cluster) {
    cluster->handoff->group = cache_next_group(cluster->membership->cache, cluster->handoff->group);
    if (cluster->handoff->group)
        store_purge_begin(group_store(cluster->handoff->group));
}

void purge_begin(struct cluster *cluster, struct deferred_work *work) {
    cache_detach_foreign(work); /* first, so that nothing foreign is stored behind the scan */
    cluster->handoff->is_purge = true;
    if (has_others(cluster))
        purge_next_group(cluster);
}

enum pass_state purge_step(struct cluster *cluster) {
    struct group *group = cluster->handoff->group;
    if (group && !store_purge_step(group_store(group), is_own, cluster)) {
        store_purge_end(group_store(group));
        purge_next_group(cluster);
    }
    return cluster->handoff->group ? PASS_RUNNING : PASS_DONE;
}

void handoff_pause(struct cluster *cluster, micros until) {
    cluster->handoff->step_at = until;
    cache_wake_by(cluster->membership->cache, until);
}

bool handoff_is_paused(const struct cluster *cluster, micros now) {
    return now < cluster->handoff->step_at;
}

uint64_t handoff_take_count(struct cluster *cluster) {
    uint64_t count = cluster->handoff->handed;
    cluster->handoff->handed = 0;
    return count;
}

void handoff_note_given(struct cluster *cluster, micros now) {
    cluster->handoff->gave_at = now;
}

bool handoff_has_given_since(const struct cluster *cluster, micros since) {
    return cluster->handoff->gave_at >= since;
}
