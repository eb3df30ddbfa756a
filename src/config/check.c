#include "config/config.h"

#include "base/bytes.h"
#include "config/message.h"
#include "source/source.h"

/* A source's error may show its path. If the path came from the environment, replace it with the
 * text from the config, such as ${NAME}. */
static void redact_path(const covey_config *config, const char *path, covey_error *error) {
    const struct redacted_path *redacted_path = config->redacted_paths;
    while (redacted_path && redacted_path->path != path)
        redacted_path = redacted_path->next;
    const char *found = redacted_path ? strstr(error->message, redacted_path->path) : NULL;
    if (found)
        error_format(error, error->status, "%.*s%s%s", (int)(found - error->message),
                     error->message, redacted_path->written, found + strlen(redacted_path->path));
}

covey_status config_check_sources(const covey_config *config, const struct log *log,
                                  covey_error *error) {
    for (size_t i = 0; i < config->group_count; i++) {
        const struct group_config *group = &config->groups[i];
        covey_error cause;
        covey_status status =
            group->source.type ? source_check(&group->source, log, &cause) : COVEY_OK;
        if (status) {
            redact_path(config, group->source.path, &cause);
            error_format(error, status, "group %s: %s", quote(covey_text(group->name)).text,
                         cause.message);
            message_locate(error, status, config->file, group->source.line);
            return status;
        }
    }
    return COVEY_OK;
}
