#include "cluster/replay.h"

#include "cluster/invalidate.h"
#include "cluster/missed_writes.h"

#include <stdlib.h>

/* Out of memory, it leaves the record for the next try. */
static void replay(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                   struct missed_write *missed) {
    struct write write;
    micros since;
    if (!missed_write_describe(missed, &write, &since))
        return;
    struct change *change = change_new(cluster, &write, since);
    free((void *)write.keys);
    if (!change)
        return;
    change_start(change, NULL);
    struct part *part = part_whole(change);
    if (part) {
        missed_write_remove(cluster, missed); /* a failure adds it again */
        invalidate_peer(part, work, peer);
    }
    change_release(change, work);
}

void replay_missed_writes(struct cluster *cluster, struct deferred_work *work, struct peer *peer) {
    missed_writes_each_due(cluster, work, peer, replay);
}
