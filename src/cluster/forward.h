/* Sending a part to the node that owns its keys, and taking the reply. Private to src/cluster. */
#ifndef COVEY_CLUSTER_FORWARD_H
#define COVEY_CLUSTER_FORWARD_H

#include "cluster/change.h"

/* Ends the part, or passes it to its `route_again` if the owner is lost or sends it back. False,
 * having done nothing, if it cannot be sent yet. */
bool forward(struct part *part, struct deferred_work *work, struct peer *owner);

/* True while an owner that was given up on could still apply the part. A tick has then been asked
 * for. */
bool forward_may_still_land(struct part *part, struct deferred_work *work);

/* The failure for a reply from a peer that is too old for the operation; else a zeroed answer. */
struct answer refusal_of_old_owner(const struct peer_call *call, const struct reply *reply);

#endif
