#include "cluster/swap.h"

#include "base/hash.h"
#include "cache/apply_write.h"
#include "cache/cache.h"
#include "cluster/behind.h"
#include "cluster/item.h"
#include "cluster/open_writes.h"
#include "membership/health.h"

#include <stdlib.h>

/* A pause is this part of the time that the swap has waited, within bounds. */
#define PAUSE_SHARE 8
#define LEAST_PAUSE (MILLISECOND / 2)
#define MOST_PAUSE (50 * MILLISECOND)
#define TIME_TO_CATCH_UP (500 * MILLISECOND)

enum { BUCKETS = 256 };

struct waiting_swaps {
    struct list buckets[BUCKETS];
};

/* The peek at one peer. */
struct question {
    struct peer_call call;
    struct part *part;
    micros sent;
};

struct waiting_swaps *waiting_swaps_new(void) {
    struct waiting_swaps *swaps = malloc(sizeof *swaps);
    for (int i = 0; swaps && i < BUCKETS; i++)
        list_init(&swaps->buckets[i]);
    return swaps;
}

static struct list *bucket_of(const struct cluster *cluster, covey_bytes key) {
    uint64_t hash = hash_bytes(key, cluster->membership->incarnation);
    return &cluster->waiting_swaps->buckets[hash % BUCKETS];
}

static bool is_swap_of(const struct part *part, const struct group *group, covey_bytes key) {
    return part->change->group == group && bytes_equal(part->keys[0], key);
}

/* The peer's swap has aged on its way here, so by age alone each of two could seem the older. Names
 * decide unless one has waited twice as long, and two that both go on waiting soon have not. */
static bool goes_first(const struct part *part, const struct peer *peer, micros waited,
                       micros now) {
    micros own = now - part->change->began;
    return strcmp(part->change->cluster->membership->name, peer->name) < 0 ? 2 * own >= waited
                                                                           : own / 2 > waited;
}

bool swaps_give_way(struct cluster *cluster, const struct peer *peer, struct group *group,
                    covey_bytes key, micros waited, micros now) {
    LIST_EACH (at, bucket_of(cluster, key)) {
        const struct part *part = OWNER_OF(at, struct part, swap.link);
        if (is_swap_of(part, group, key) && goes_first(part, peer, waited, now))
            return false;
    }
    LIST_EACH (at, bucket_of(cluster, key)) {
        struct part *part = OWNER_OF(at, struct part, swap.link);
        part->swap.is_spoiled |= is_swap_of(part, group, key);
    }
    return !key_is_being_written(cluster, group, key);
}

/* Nothing is taken from a node that may have missed a write. As a rule it soon catches up, and the
 * value that it still has then is good. */
static void take_offer(const struct question *question, const msgpack_object *result, micros now) {
    struct part *part = question->part;
    const struct peer *peer = question->call.peer;
    struct peer_read asked = {
        .group = part->change->group, .key = part->keys[0], .peek = true, .sent = question->sent};
    struct answer offer = read_item_answer(read_item(read_field(result, "items"), 0), &asked);
    bool has_value = offer.status == COVEY_OK && !offer.stale;
    bool is_trusted = peer_state(peer) == PEER_UP && !peer_is_behind(peer) &&
                      question->sent >= peer_up_since(peer);
    part->swap.is_spoiled |=
        offer.status == COVEY_OVERLOADED ||
        (has_value && !is_trusted && now < part->change->began + TIME_TO_CATCH_UP);
    if (has_value && is_trusted && !part->swap.offer.entry)
        part->swap.offer = answer_share(&offer);
    answer_release(&offer);
}

static void end_question(struct peer_call *call, struct deferred_work *work, enum call_outcome how,
                         const struct reply *reply) {
    (void)how;
    struct question *question = OWNER_OF(call, struct question, call);
    struct part *part = question->part;
    const msgpack_object *busy = reply_is_ok(reply) ? read_field(reply->result, "busy") : NULL;
    if (!reply_is_ok(reply) || read_flag(busy)) {
        part->swap.is_spoiled = true;
    } else {
        part->swap.is_unsure |= !busy; /* 0.1.0 does not say */
        take_offer(question, reply->result, work->now);
    }
    free(question);
    if (--part->swap.calls == 0)
        part->route_again(part, work);
}

static void ask(struct part *part, struct peer *peer, micros now) {
    struct membership *membership = part->change->cluster->membership;
    struct question *question = malloc(sizeof *question);
    if (!question) {
        part->swap.is_spoiled = true;
        return;
    }
    *question = (struct question){{.peer = peer, .op = PEER_PEEK, .end = end_question}, part, now};
    struct buffer frame = {0};
    peer_call_begin(membership, &question->call, now + membership->settings.down_after, &frame, 3);
    put_part_keys(&frame, part);
    put_duration_field(&frame, "swap", now - part->change->began);
    peer_call_send(membership, &question->call, &frame);
    part->swap.calls++;
}

static enum swap_step pause_swap(struct part *part, struct deferred_work *work) {
    micros pause = (work->now - part->change->began) / PAUSE_SHARE;
    part->swap.rounds = 0;
    answer_release(&part->swap.offer);
    part->swap.paused_until = work->now + LESSER(GREATER(pause, LEAST_PAUSE), MOST_PAUSE);
    cache_wake_by(work->cache, part->swap.paused_until);
    return SWAP_PAUSES;
}

static enum swap_step begin_round(struct part *part, struct deferred_work *work) {
    part->swap.rounds++;
    answer_release(&part->swap.offer);
    FOR_EACH_PEER (peer, part->change->cluster->membership) {
        if (peer_is_reachable(peer))
            ask(part, peer, work->now);
    }
    if (part->swap.calls > 0)
        return SWAP_ASKS;
    return part->swap.is_spoiled ? pause_swap(part, work) : SWAP_MAY_APPLY;
}

/* A version changes with the view too. */
static bool is_undisturbed(const struct part *part) {
    const struct change *change = part->change;
    return !part->swap.is_spoiled &&
           part->swap.arrivals == peer_arrivals(change->cluster->membership) &&
           part->swap.version == cache_version(change->group, part->keys[0]);
}

static enum swap_step next_step(struct part *part, struct deferred_work *work) {
    const struct change *change = part->change;
    struct swap_progress *swap = &part->swap;
    if (swap->rounds > 0 && !is_undisturbed(part))
        return pause_swap(part, work);
    if (swap->rounds > 0)
        return swap->rounds == 1 && swap->offer.entry ? begin_round(part, work) : SWAP_MAY_APPLY;
    if (work->now < swap->paused_until) {
        cache_wake_by(work->cache, swap->paused_until);
        return SWAP_PAUSES;
    }
    if (key_is_being_written(change->cluster, change->group, part->keys[0]))
        return pause_swap(part, work);
    swap->is_spoiled = swap->is_unsure = false;
    swap->arrivals = peer_arrivals(change->cluster->membership);
    swap->version = cache_version(change->group, part->keys[0]);
    return begin_round(part, work);
}

enum swap_step swap_prepare(struct part *part, struct deferred_work *work) {
    enum swap_step step = next_step(part, work);
    if (step != SWAP_MAY_APPLY)
        list_append(bucket_of(part->change->cluster, part->keys[0]), &part->swap.link);
    return step;
}
