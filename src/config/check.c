#include "config/config.h"

#include "base/bytes.h"
#include "config/message.h"
#include "source/source.h"

covey_status config_check_sources(const covey_config *config, const struct log *log,
                                  covey_error *error) {
    for (size_t i = 0; i < config->group_count; i++) {
        const struct group_config *group = &config->groups[i];
        covey_error cause;
        covey_status status =
            group->source.type ? source_check(&group->source, log, &cause) : COVEY_OK;
        if (status) {
            error_format(error, status, "group %s: %s", quote(covey_text(group->name)).text,
                         cause.message);
            message_locate(error, status, config->file, group->source.line);
            return status;
        }
    }
    return COVEY_OK;
}
