/* A group's counters. This one table drives `stats`, the metrics and the documentation's test. */
#ifndef COVEY_CACHE_COUNTERS_H
#define COVEY_CACHE_COUNTERS_H

#include "base/clock.h"

#include <stdbool.h>

/* clang-format off */
#define GROUP_COUNTERS(COUNT, GAUGE)                                                               \
    COUNT(GETS, "gets", "Keys that clients asked this node for.")                                  \
    COUNT(HITS, "hits", "Gets answered from this node's memory, hot and stale ones included.")     \
    COUNT(HOT_HITS, "hot_hits", "Gets answered from a hot copy of another node's key.")            \
    COUNT(STALE_HITS, "stale_hits", "Answers given within stale_while_revalidate.")                \
    COUNT(STALE_ERRORS, "stale_errors", "Answers given within stale_if_error.")                    \
    COUNT(COALESCED, "coalesced", "Reads that joined a load or a fetch already under way.")        \
    COUNT(PEER_FETCHES, "peer_fetches", "Keys that this node asked their owners for.")             \
    COUNT(PEER_ERRORS, "peer_errors", "Peer fetches that were lost or refused.")                   \
    COUNT(PEER_REQUESTS, "peer_requests", "Keys that peers asked this node for.")                  \
    COUNT(PEER_HITS, "peer_hits", "Peer requests answered from memory.")                           \
    COUNT(LOADS, "loads", "Keys that this node asked the source for.")                             \
    COUNT(LOAD_ERRORS, "load_errors", "Loads that failed.")                                        \
    COUNT(TIMEOUTS, "timeouts", "Gets that reached their deadline.")                               \
    COUNT(OVERLOADS, "overloads", "Reads refused because too many were waiting.")                  \
    COUNT(SETS, "sets", "Keys that clients set through this node.")                                \
    COUNT(DELETES, "deletes", "Keys that clients deleted through this node.")                      \
    COUNT(FLUSHES, "flushes", "Flushes that clients made through this node.")                      \
    COUNT(SWAPS, "swaps", "Swaps that clients tried through this node.")                           \
    COUNT(SWAP_CONFLICTS, "swap_conflicts", "Swaps for which this node held another value.")       \
    COUNT(CLAIMS, "claims", "Tokens that this node gave to clients, to compute a value.")          \
    COUNT(FILLS, "fills", "Computed values that this node kept.")                                  \
    COUNT(CLAIMS_RELEASED, "claims_released", "Tokens that were given back without a value.")      \
    COUNT(CLAIMS_LAPSED, "claims_lapsed", "Tokens that were not renewed in time.")                 \
    COUNT(CLAIMS_VOIDED, "claims_voided", "Tokens that lost their claim to a write or a move.")    \
    COUNT(EVICTIONS, "evictions", "Entries removed to make room.")                                 \
    COUNT(EXPIRATIONS, "expirations", "Entries removed because their time was up.")                \
    COUNT(HANDED_OUT, "handed_out", "Entries passed on to a new owner.")                           \
    COUNT(HANDED_IN, "handed_in", "Entries taken over from a previous owner.")                     \
    COUNT(NEAR_COPIES, "near_copies", "Answers that clients were allowed to keep.")                \
    COUNT(NEAR_RECALLS, "near_recalls", "Recalls sent to clients' near caches.")                   \
    COUNT(NEAR_OVERFLOWS, "near_overflows", "Times that the record of clients' copies was full.")  \
    GAUGE(ENTRIES, "entries", "Entries held, hot copies included.")                                \
    GAUGE(HOT_ENTRIES, "hot_entries", "Hot copies held.")                                          \
    GAUGE(CLAIMS_HELD, "claims_held", "Keys that a client is computing.")                          \
    GAUGE(NEAR_KEYS, "near_keys", "Keys of which a client may have a copy.")                       \
    GAUGE(BYTES, "bytes", "Bytes held: keys, values and bookkeeping.")                             \
    GAUGE(HOT_BYTES, "hot_bytes", "Bytes held in hot copies.")                                     \
    GAUGE(NEAR_BYTES, "near_bytes", "Bytes held in the record of clients' copies.")                \
    GAUGE(MEMORY, "memory", "The most bytes that the group may hold.")                             \
    GAUGE(WAITING_BYTES, "waiting_bytes", "Bytes taken by waiting requests, loads and fetches.")
/* clang-format on */

#define AS_GROUP_COUNTER(symbol, name, help) COUNTER_##symbol,
enum counter { GROUP_COUNTERS(AS_GROUP_COUNTER, AS_GROUP_COUNTER) COUNTER_COUNT };

struct counter_info {
    const char *name;
    const char *help;
    bool is_gauge; /* it can fall */
};

#define AS_COUNT_INFO(symbol, name, help) {name, help, false},
#define AS_GAUGE_INFO(symbol, name, help) {name, help, true},

const struct counter_info *counter_info(enum counter counter);

enum { LATENCY_BOUNDS = 14 };

/* `counts[i]` is of times over bound i - 1 and up to bound i; the last has no upper bound. */
struct histogram {
    uint64_t counts[LATENCY_BOUNDS + 1];
    micros sum;
};

micros latency_bound(int index);
void histogram_add(struct histogram *histogram, micros time);

struct counters {
    uint64_t values[COUNTER_COUNT];
    struct histogram load_times;
    struct histogram fetch_times;
};

void counters_add(struct counters *total, const struct counters *part);

#endif
