#include "cluster/behind.h"

#include "base/names.h"
#include "cache/cache.h"
#include "cluster/isolation.h"
#include "cluster/missed_writes.h"
#include "membership/health.h"

#include <stdlib.h>

/* How many of the reports that bind this node name one node. */
struct standing {
    int reports;
    int first_hand; /* those whose senders keep the missed writes themselves */
    micros since;   /* when the first of them came, or 0 */
};

struct behind {
    struct standing self;
    micros flushed_at; /* when this node last dropped all of its entries, or 0 */
};

struct peer_behind {
    /* Its latest report. */
    uint64_t serial;
    micros spoke_at;
    covey_names *owes;
    covey_names *second_hand;
    covey_names *binding; /* those of both that bind this node */
    bool unreadable;      /* for lack of memory, so it may name anyone */

    struct standing standing;
};

struct behind *behind_new(void) {
    return calloc(1, sizeof(struct behind));
}

struct peer_behind *peer_behind_new(void) {
    return calloc(1, sizeof(struct peer_behind));
}

static void forget_report(struct peer_behind *report) {
    covey_names_destroy(report->owes);
    covey_names_destroy(report->second_hand);
    covey_names_destroy(report->binding);
    report->owes = report->second_hand = report->binding = NULL;
    report->unreadable = false;
}

void peer_behind_destroy(struct peer_behind *behind) {
    if (behind)
        forget_report(behind);
    free(behind);
}

static bool says_it_owes(const struct peer_behind *report, const char *name) {
    return report->unreadable || names_contain(report->owes, covey_text(name));
}

static bool binds(const struct peer_behind *report, const char *name) {
    return report->unreadable || names_contain(report->binding, covey_text(name));
}

static bool binds_any(const struct peer_behind *report) {
    return report->unreadable || report->binding;
}

static void count_name(struct standing *standing, const struct peer_behind *report,
                       const char *name, int step) {
    standing->reports += step;
    standing->first_hand += says_it_owes(report, name) ? step : 0;
}

/* For after the counts have changed. */
static void date_reports(const struct membership *membership, micros now) {
    FOR_EACH_PEER (peer, membership) {
        struct standing *standing = &peer->behind->standing;
        if (standing->reports == 0 || standing->since == 0)
            standing->since = standing->reports > 0 ? now : 0;
    }
}

/* A `step` of -1 takes the report out of the counts, so that it can be changed. */
static void count_report(struct cluster *cluster, const struct peer_behind *report, int step) {
    struct membership *membership = cluster->membership;
    membership->changed |= binds_any(report);
    if (binds(report, membership->name))
        count_name(&cluster->behind->self, report, membership->name, step);
    if (report->unreadable) {
        FOR_EACH_PEER (peer, membership)
            count_name(&peer->behind->standing, report, peer->name, step);
        return;
    }
    for (size_t i = 0; i < covey_names_count(report->binding); i++) {
        struct peer *peer =
            peer_by_name(membership, covey_text(covey_names_at(report->binding, i)));
        if (peer)
            count_name(&peer->behind->standing, report, peer->name, step);
    }
}

void behind_add_peer(struct cluster *cluster, struct peer *added) {
    FOR_EACH_PEER (peer, cluster->membership) {
        if (binds(peer->behind, added->name))
            count_name(&added->behind->standing, peer->behind, added->name, 1);
    }
}

bool peer_is_behind(const struct peer *peer) {
    return peer->behind->standing.reports > 0 || has_missed_writes(peer);
}

bool this_node_is_behind(const struct cluster *cluster) {
    return cluster->behind->self.reports > 0;
}

bool others_will_replay(const struct cluster *cluster, const char *name) {
    FOR_EACH_PEER (peer, cluster->membership) {
        if (peer_is_reachable(peer) && says_it_owes(peer->behind, name))
            return true;
    }
    return false;
}

/* A second-hand report is not passed on, or two nodes could keep a report alive between them. */
static bool is_reported_first_hand(const struct peer *peer) {
    return peer->behind->standing.first_hand > 0;
}

/* `self` is one more name, or NULL. */
static void put_peers(const struct membership *membership, bool (*has)(const struct peer *),
                      const char *self, struct buffer *frame) {
    size_t count = 0;
    FOR_EACH_PEER (peer, membership)
        count += has(peer);
    put_array(frame, count + (self != NULL));
    for (const struct peer *peer = NULL; count > 0 && (peer = peer_after(membership, peer));) {
        if (has(peer)) {
            put_text(frame, peer->name);
            count--;
        }
    }
    if (self)
        put_text(frame, self);
}

void put_behind(struct cluster *cluster, const struct peer *to, struct buffer *frame, micros now) {
    struct membership *membership = cluster->membership;
    micros wrote_at = missed_as_stranger_at(to);
    put_uint_field(frame, "serial", ++membership->status_serial);
    put_text(frame, "owes");
    put_peers(membership, has_missed_writes, NULL, frame);
    put_text(frame, "behind");
    put_peers(membership, is_reported_first_hand,
              this_node_is_behind(cluster) ? membership->name : NULL, frame);
    put_duration_field(frame, "wrote_unaware", wrote_at ? now - wrote_at : NEVER);
}

static void flush_here(struct cluster *cluster, struct deferred_work *work, const struct peer *peer,
                       const char *why) {
    if (cluster->membership->started_at && cluster->behind->flushed_at != work->now)
        LOG_WARN(cluster->membership->log, "node %s %s: dropping all entries", peer->name, why);
    cluster->behind->flushed_at = work->now;
    cache_flush_all(work);
}

/* A node that starts waits for its peers, so as a rule it has kept nothing from before they knew of
 * it. The age is cut a little, in case the peer's clock runs fast. */
static void take_unaware_write(struct cluster *cluster, struct deferred_work *work,
                               const struct peer *from, const msgpack_object *field) {
    micros started_at = cluster->membership->started_at;
    micros age = field ? read_duration(field) : NEVER;
    if (started_at && age != NEVER &&
        work->now - (age - age / 64) > GREATER(started_at, cluster->behind->flushed_at))
        flush_here(cluster, work, from, "made a write before it knew of this node");
}

/* Adds to `*binding` those of the names that bind this node. False when out of memory. */
static bool add_binding(const struct membership *membership, const covey_names *names, bool all,
                        const covey_names *before, covey_names **binding) {
    for (size_t i = 0; i < covey_names_count(names); i++) {
        covey_bytes name = covey_text(covey_names_at(names, i));
        if ((all || names_contain(before, name) || bytes_are(name, membership->name)) &&
            !names_add(binding, name))
            return false;
    }
    return true;
}

static void read_report(struct peer_behind *report, const msgpack_object *array,
                        covey_names **names) {
    covey_names_destroy(*names);
    *names = NULL;
    report->unreadable |= are_names(array) && !read_names(array, names);
}

static bool binds_all_owed(const struct peer_behind *report) {
    bool all = true;
    for (size_t i = 0; all && i < covey_names_count(report->owes); i++)
        all = binds(report, covey_names_at(report->owes, i));
    return all;
}

void behind_take(struct cluster *cluster, struct deferred_work *work, struct peer *from,
                 const msgpack_object *fields, bool is_request) {
    const struct membership *membership = cluster->membership;
    struct peer_behind *report = from->behind;
    const msgpack_object *owes = read_field(fields, "owes");
    const msgpack_object *second_hand = read_field(fields, "behind");
    uint64_t serial;
    if (!read_uint(read_field(fields, "serial"), &serial))
        return;
    /* Later reports tell of the same write, and a slow one would date it too late. */
    if (report->serial == 0)
        take_unaware_write(cluster, work, from, read_field(fields, "wrote_unaware"));
    /* A request that has been overtaken still binds, but to what the later message says. */
    bool is_new =
        serial > report->serial && (report->unreadable || !names_are(report->owes, owes) ||
                                    !names_are(report->second_hand, second_hand));
    report->serial = GREATER(report->serial, serial);
    report->spoke_at = work->now;
    if (!is_new && (!is_request || binds_all_owed(report)))
        return;

    bool binds_all = !membership->started_at || report->unreadable;
    covey_names *before = report->binding;
    count_report(cluster, report, -1);
    if (is_new) {
        report->unreadable = false;
        read_report(report, owes, &report->owes);
        read_report(report, second_hand, &report->second_hand);
    }
    report->binding = NULL;
    report->unreadable |=
        !add_binding(membership, report->owes, binds_all || is_request, before, &report->binding) ||
        !add_binding(membership, report->second_hand, binds_all, before, &report->binding);
    count_report(cluster, report, 1);
    date_reports(membership, work->now);
    covey_names_destroy(before);
}

/* A second-hand report is left to the node that keeps the missed writes, if that can be heard. */
static bool must_take_over(const struct peer_behind *report, const char *name,
                           const struct standing *standing) {
    return says_it_owes(report, name) || (binds(report, name) && standing->first_hand == 0);
}

static void take_over_report(struct cluster *cluster, struct deferred_work *work,
                             struct peer *lost) {
    struct peer_behind *report = lost->behind;
    if (!report->owes && !report->second_hand && !report->unreadable)
        return;
    FOR_EACH_PEER (peer, cluster->membership) {
        if (peer != lost && must_take_over(report, peer->name, &peer->behind->standing))
            missed_writes_add_everything(cluster, peer, peer->behind->standing.since);
    }
    if (must_take_over(report, cluster->membership->name, &cluster->behind->self))
        flush_here(cluster, work, lost, "is lost, and knew of writes that this node has missed");
    count_report(cluster, report, -1);
    forget_report(report);
    date_reports(cluster->membership, work->now);
}

void behind_take_over(struct cluster *cluster, struct deferred_work *work, struct peer *lost) {
    if (isolation_saw_end(cluster, lost, work->now))
        flush_here(cluster, work, lost, "may have stopped while this node was out of contact");
    take_over_report(cluster, work, lost);
    lost->behind->serial = 0;
}

/* True if the report keeps a node that is in contact from taking keys. That node gets a little
 * time first, for after a partition the sender may be just behind it. */
static bool is_in_the_way(const struct cluster *cluster, const struct peer_behind *report,
                          micros now) {
    FOR_EACH_PEER (peer, cluster->membership) {
        if (peer_is_reachable(peer) && health_has_been_back_long(peer, now) &&
            binds(report, peer->name))
            return true;
    }
    return binds(report, cluster->membership->name);
}

void behind_tick(struct cluster *cluster, struct deferred_work *work) {
    const struct membership *membership = cluster->membership;
    FOR_EACH_PEER (peer, membership) {
        if (binds_any(peer->behind) && !peer_is_reachable(peer) &&
            work->now >= peer->behind->spoke_at + membership->settings.down_after &&
            is_in_the_way(cluster, peer->behind, work->now))
            take_over_report(cluster, work, peer);
    }
}
