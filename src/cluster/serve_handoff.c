/* Taking over a batch of a peer's entries. handoff.h says why that cannot undo a write. */
#include "cluster/serve.h"

#include "cache/group.h"
#include "cache/migration.h"
#include "cluster/giver.h"
#include "cluster/item.h"
#include "cluster/lock.h"
#include "cluster/peer_events.h"
#include "cluster/view.h"

static void accept_entry(const struct incoming_call *incoming, struct group *group,
                         const msgpack_object *item, micros read_at, bool warm,
                         const struct giver *giver) {
    covey_bytes key;
    covey_bytes value = {0};
    bool absent = read_is(read_item(item, 1), MSGPACK_OBJECT_NIL);
    if (!read_peer_key(read_item(item, 0), &key) ||
        (!absent && !read_bytes(read_item(item, 1), &value)) ||
        view_route(view_current(incoming->cluster), key, false).kind != ROUTE_HERE)
        return;
    covey_value *entry = group_new_entry(group, key, value);
    if (!entry)
        return;
    struct answer details = {.status = absent ? COVEY_NOT_FOUND : COVEY_OK,
                             .expires = micros_after(read_at, read_duration(read_item(item, 2)))};
    read_lifetime_details(item, 3, group, read_at, &details);
    entry->lifetime = answer_lifetime(&details);
    cache_accept(incoming->work, group, entry, warm, giver);
    covey_value_release(entry);
}

void serve_handoff(const struct incoming_call *incoming) {
    struct cluster *cluster = incoming->cluster;
    const msgpack_object *fields = incoming->request->fields;
    const msgpack_object *entries = read_field(fields, "entries");
    struct group *group = incoming_group(incoming);
    micros read_at = LESSER(read_duration(read_field(fields, "at")), incoming->work->now);
    bool warm = read_flag(read_field(fields, "warm"));
    uint64_t to = read_count(fields, "to");

    cluster_lock(cluster);
    const struct peer *peer = peer_observe_sender(incoming);
    cluster_settle(cluster, incoming->work);
    bool trusted = giver_is_trusted(cluster, peer, read_at) &&
                   to == cluster->membership->incarnation &&
                   incoming->work->now - read_at < cluster->membership->settings.down_after &&
                   view_takes_handoffs(view_current(cluster));
    struct giver giver = giver_read(cluster, fields, read_at);
    for (size_t i = 0; trusted && group && i < read_length(entries); i++)
        accept_entry(incoming, group, read_item(entries, i), read_at, warm, &giver);
    cluster_unlock(cluster, incoming->work);
    giver_free(&giver);
    incoming_reply_flag(incoming, "again", !trusted);
}
