#include "service/counters.h"

const struct counter_info *node_counter_info(enum node_counter counter) {
    static const struct counter_info table[] = {NODE_COUNTERS(AS_COUNT_INFO, AS_GAUGE_INFO)};
    return &table[counter];
}
