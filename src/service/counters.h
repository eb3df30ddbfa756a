/* The counters of a node as a whole; a group's are in cache/counters.h. */
#ifndef COVEY_SERVICE_COUNTERS_H
#define COVEY_SERVICE_COUNTERS_H

#include "cache/counters.h"

/* clang-format off */
#define NODE_COUNTERS(COUNT, GAUGE)                                                                \
    COUNT(REQUESTS, "requests", "Messages received from clients and peers.")                       \
    COUNT(BAD_REQUESTS, "bad_requests", "Messages that were not a valid request.")                 \
    COUNT(DENIED, "denied", "Requests that their key or token did not allow.")                     \
    COUNT(KEYS_REFUSED, "keys_refused", "Connections refused for a key that is not allowed.")      \
    COUNT(HTTP_REQUESTS, "http_requests", "Requests to the HTTP gateway.")                         \
    COUNT(HTTP_DISPLACED, "http_displaced", "HTTP connections closed to make room for new ones.")  \
    COUNT(REPLIES_REFUSED, "replies_refused", "Large replies refused to a client that lags.")      \
    COUNT(REPLIES_DROPPED, "replies_dropped", "Replies lost because a client does not read.")      \
    COUNT(RELOADS_REFUSED, "reloads_refused", "Reloads that were refused.")                        \
    COUNT(NEAR_LAPSES, "near_lapses", "Recalls that waited for a client's lease to run out.")      \
    GAUGE(NEAR_LEASES, "near_leases", "Leases of clients' near caches.")                           \
    GAUGE(UNREAD_BYTES, "unread_bytes", "Bytes of replies that clients have not read yet.")        \
    GAUGE(HTTP_CONNECTIONS, "http_connections", "Open connections to the HTTP gateway.")           \
    GAUGE(MEMBERS, "members", "Nodes in this node's member list.")                                 \
    GAUGE(PEERS_DOWN, "peers_down", "Other nodes that this node cannot reach.")                    \
    GAUGE(PEERS_DISAGREEING, "peers_disagreeing", "Other nodes with a different member list.")     \
    GAUGE(RELOAD_FAILING, "reload_failing", "1 if the last reload was refused, else 0.")           \
    GAUGE(DISCOVERY_FAILING, "discovery_failing", "1 while discovery or registering fails.")       \
    GAUGE(GROUPS_DIFFERING, "groups_differing", "This node's groups that a peer lacks.")           \
    GAUGE(SETTLED, "settled", "1 while the lists agree and no hand-off is open, else 0.")
/* clang-format on */

#define AS_NODE_COUNTER(symbol, name, help) NODE_##symbol,
enum node_counter { NODE_COUNTERS(AS_NODE_COUNTER, AS_NODE_COUNTER) NODE_COUNTER_COUNT };

const struct counter_info *node_counter_info(enum node_counter counter);

#endif
