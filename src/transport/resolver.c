#include "transport/resolver.h"

#include "base/list.h"
#include "transport/async_lookup.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct name {
    struct list link;
    struct endpoint endpoint;
    struct endpoint address;     /* empty until one is found */
    struct async_lookup *lookup; /* NULL while there is none */
    bool failing;
};

struct resolver {
    struct list names;
    int wakeup;
    const struct log *log;
};

struct resolver *resolver_new(int wakeup, const struct log *log) {
    struct resolver *resolver = malloc(sizeof *resolver);
    if (!resolver)
        return NULL;
    *resolver = (struct resolver){.wakeup = wakeup, .log = log};
    list_init(&resolver->names);
    return resolver;
}

void resolver_destroy(struct resolver *resolver) {
    if (!resolver)
        return;
    LIST_EACH (at, &resolver->names) {
        async_lookup_abandon(OWNER_OF(at, struct name, link)->lookup);
        free(OWNER_OF(at, struct name, link));
    }
    free(resolver);
}

static struct name *name_of(struct resolver *resolver, const char *endpoint) {
    LIST_EACH (at, &resolver->names) {
        if (strcmp(OWNER_OF(at, struct name, link)->endpoint.text, endpoint) == 0)
            return OWNER_OF(at, struct name, link);
    }
    struct name *name = calloc(1, sizeof *name);
    if (name) {
        snprintf(name->endpoint.text, sizeof name->endpoint.text, "%s", endpoint);
        list_append(&resolver->names, &name->link);
    }
    return name;
}

static void note_failure(const struct resolver *resolver, struct name *name,
                         const covey_error *error) {
    if (!name->failing)
        LOG_WARN(resolver->log, "%s", error->message);
    name->failing = true;
}

static void take_result(const struct resolver *resolver, struct name *name) {
    covey_names *found;
    covey_error error;
    covey_status status = async_lookup_take(&name->lookup, &found, &error);
    if (status == COVEY_OK) {
        snprintf(name->address.text, sizeof name->address.text, "%s", covey_names_at(found, 0));
        name->failing = false;
        covey_names_destroy(found);
    } else if (status != COVEY_TIMEOUT) {
        note_failure(resolver, name, &error);
    }
}

bool resolver_find(struct resolver *resolver, const char *endpoint, bool refresh,
                   struct endpoint *resolved) {
    if (!endpoint_has_name(endpoint))
        return endpoint_resolve(endpoint, resolved, NULL) == COVEY_OK;
    struct name *name = name_of(resolver, endpoint);
    covey_error error;
    if (!name)
        return false;
    if (name->lookup)
        take_result(resolver, name);
    if (refresh && !name->lookup &&
        async_lookup_start(endpoint, LOOKUP_BEST, resolver->wakeup, &name->lookup, &error))
        note_failure(resolver, name, &error);
    *resolved = name->address;
    return resolved->text[0] != '\0';
}
