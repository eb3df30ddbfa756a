/* Passing entries to their new owners, and then dropping them.
 *
 * Two things keep a batch that is on its way from undoing a write. While a node hands off it makes
 * no promises, so every write goes to every node, and each bars the key for a while. And a batch
 * says when it was read, on the receiver's own clock as far as the sender can be sure of it; the
 * receiver refuses one that is older than its bars are long. Lifetimes count from that same moment,
 * so none grows on the way. */
#include "cluster/state.h"

#include <stdlib.h>

#define STEP_BYTES MIB

/* What one step sends to one peer. */
struct batch {
    struct peer_call call;
    struct batch *next;
    peer_id peer;
    uint64_t pass;
    struct group *group;
    struct buffer entries; /* of struct passing, until it is sent */
    size_t count;
};

struct passing {
    covey_value *entry; /* a reference, so that no value is copied under a stripe's lock */
    bool absent;
};

struct step {
    struct cluster *cluster;
    micros now;
    struct batch *batches;
    size_t bytes;
};

void sweep_abandon(struct cluster *cluster) {
    struct sweep *sweep = &cluster->sweep;
    if (sweep->group && cluster->ownership == OWNERSHIP_HANDING_OFF)
        store_walk_end(group_store(sweep->group));
    else if (sweep->group)
        store_purge_end(group_store(sweep->group));
    sweep->group = NULL;
    sweep->batches = 0;
    sweep->refused = false;
    sweep->pass++;
}

/* True if some key is not this node's. */
static bool has_others(const struct cluster *cluster) {
    const struct routing *routing = &cluster->view->now;
    for (size_t i = 0; i < routing->placement->count; i++) {
        if (routing_is_live(routing, i) && routing->placement->slots[i].peer != NO_PEER)
            return true;
    }
    return false;
}

static void walk_next_group(struct cluster *cluster) {
    struct sweep *sweep = &cluster->sweep;
    sweep->group = cache_next_group(cluster->cache, sweep->group);
    if (sweep->group) {
        sweep->seen = 0;
        sweep->half = store_entries(group_store(sweep->group)) / 2;
        store_walk_begin(group_store(sweep->group));
    }
}

void handoff_begin(struct cluster *cluster) {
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

static bool gather(void *context, covey_value *entry) {
    struct step *step = context;
    step->cluster->sweep.seen++;
    peer_id owner = routing_peer(&step->cluster->view->now, entry_key(entry));
    bool wanted = owner != NO_PEER && step->now < entry_expires(entry);
    struct batch *batch = wanted ? batch_for(step, owner) : NULL;
    if (batch && buffer_reserve(&batch->entries, sizeof(struct passing))) {
        struct passing passing = {entry_retain(entry), entry->absent};
        buffer_append(&batch->entries, &passing, sizeof passing);
        batch->count++;
        step->bytes += entry_cost(entry);
    }
    return step->bytes < LESSER(STEP_BYTES, step->cluster->settings.handoff_rate / 20);
}

static void end_batch(struct peer_call *call, struct deferred_work *work, enum call_outcome how,
                      const struct reply *reply) {
    (void)how;
    struct batch *batch = OWNER_OF(call, struct batch, call);
    struct sweep *sweep = &call->cluster->sweep;
    bool taken = reply_is_ok(reply) && !read_flag(read_field(reply->result, "again"));
    if (taken) {
        sweep->handed += batch->count;
        group_count(batch->group, COUNTER_HANDED_OUT, batch->count);
    }
    if (batch->pass == sweep->pass) {
        sweep->batches--;
        sweep->refused |= !taken;
        cache_wake_by(work->cache, GREATER(sweep->step_at, work->now));
    }
    free(batch);
}

static void send_batch(struct cluster *cluster, micros now, struct batch *batch, bool warm) {
    struct peer *peer = peer_by_id(cluster, batch->peer);
    struct buffer frame = {0};
    batch->call.end = end_batch;
    batch->pass = cluster->sweep.pass;
    batch->group = cluster->sweep.group;
    peer_call_begin(cluster, &batch->call, peer, now + cluster->settings.down_after, &frame,
                    PEER_HANDOFF, 5);
    put_text_field(&frame, "group", group_name(batch->group));
    put_uint_field(&frame, "to", peer->incarnation);
    put_duration_field(&frame, "at", now + peer->clock_ahead);
    put_bool_field(&frame, "warm", warm);
    put_text(&frame, "entries");
    put_array(&frame, batch->count);
    for (size_t i = 0; i < batch->count; i++) {
        const struct passing *passing = (struct passing *)(void *)batch->entries.data + i;
        put_array(&frame, 3);
        put_bin(&frame, entry_key(passing->entry));
        if (passing->absent)
            put_nil(&frame);
        else
            put_bin(&frame, entry_value(passing->entry));
        put_duration(&frame, time_left(entry_expires(passing->entry), now));
        covey_value_release(passing->entry);
    }
    buffer_free(&batch->entries);
    peer_call_send(&batch->call, &frame);
    cluster->sweep.batches++;
    cluster->gave_at = now;
}

enum pass_state handoff_step(struct cluster *cluster, struct deferred_work *work) {
    struct sweep *sweep = &cluster->sweep;
    if (sweep->batches > 0)
        return PASS_RUNNING;
    if (sweep->refused || !sweep->group)
        return sweep->refused ? PASS_REFUSED : PASS_DONE;
    if (work->now >= sweep->step_at) {
        /* The more recent half may push out the receiver's oldest entries; the rest only fills
         * free room, or it would push out the half that came before it. */
        bool warm = sweep->seen <= sweep->half;
        struct step step = {.cluster = cluster, .now = work->now};
        bool more = store_walk_step(group_store(sweep->group), gather, &step);
        for (struct batch *batch = step.batches; batch; batch = batch->next)
            send_batch(cluster, work->now, batch, warm);
        if (!more) {
            store_walk_end(group_store(sweep->group));
            walk_next_group(cluster);
        }
        micros pause = (micros)(step.bytes * (uint64_t)SECOND / cluster->settings.handoff_rate);
        sweep->step_at = work->now + GREATER(pause, MILLISECOND / 4);
    }
    cache_wake_by(cluster->cache, sweep->step_at);
    return PASS_RUNNING;
}

static bool is_own(void *context, covey_value *entry) {
    const struct cluster *cluster = context;
    return routing_peer(&cluster->view->now, entry_key(entry)) == NO_PEER;
}

static void purge_next_group(struct cluster *cluster) {
    cluster->sweep.group = cache_next_group(cluster->cache, cluster->sweep.group);
    if (cluster->sweep.group)
        store_purge_begin(group_store(cluster->sweep.group));
}

void purge_begin(struct cluster *cluster, struct deferred_work *work) {
    cache_detach_foreign(work); /* first, so that nothing foreign is stored behind the scan */
    if (has_others(cluster))
        purge_next_group(cluster);
}

enum pass_state purge_step(struct cluster *cluster) {
    struct group *group = cluster->sweep.group;
    if (group && !store_purge_step(group_store(group), is_own, cluster)) {
        store_purge_end(group_store(group));
        purge_next_group(cluster);
    }
    return cluster->sweep.group ? PASS_RUNNING : PASS_DONE;
}

static void accept_entry(const struct incoming_call *incoming, struct group *group,
                         const msgpack_object *item, micros read_at, bool warm) {
    covey_bytes key;
    covey_bytes value = {0};
    bool absent = read_is(read_item(item, 1), MSGPACK_OBJECT_NIL);
    if (!read_peer_key(read_item(item, 0), &key) ||
        (!absent && !read_bytes(read_item(item, 1), &value)) ||
        view_route(incoming->cluster->view, key, false).kind != ROUTE_HERE)
        return;
    covey_value *entry = entry_new(key, value);
    if (!entry)
        return;
    entry->absent = absent;
    entry_set_expires(entry, micros_after(read_at, read_duration(read_item(item, 2))));
    cache_accept(incoming->work, group, entry, warm);
    covey_value_release(entry);
}

void serve_handoff(const struct incoming_call *incoming) {
    struct cluster *cluster = incoming->cluster;
    const msgpack_object *fields = incoming->request->fields;
    const msgpack_object *entries = read_field(fields, "entries");
    struct group *group = incoming_group(incoming);
    micros read_at = LESSER(read_duration(read_field(fields, "at")), incoming->work->now);
    bool warm = read_flag(read_field(fields, "warm"));
    uint64_t to = 0;
    read_uint(read_field(fields, "to"), &to);

    cluster_lock(cluster);
    const struct peer *peer = incoming_sender(incoming);
    cluster_settle(cluster, incoming->work);
    bool trusted = peer && peer->state == PEER_UP && !has_missed_writes(peer) &&
                   !others_will_replay(cluster, peer->name) && to == cluster->incarnation &&
                   incoming->work->now - read_at < cluster->settings.down_after &&
                   cluster->ownership != OWNERSHIP_REVOKING;
    for (size_t i = 0; trusted && group && i < read_length(entries); i++)
        accept_entry(incoming, group, read_item(entries, i), read_at, warm);
    cluster_unlock(cluster, incoming->work);
    incoming_reply_flags(incoming, "again", !trusted, NULL, false);
}
