#include "config/options.h"

#include "base/bounds.h"
#include "base/suggestion.h"
#include "config/message.h"

#define MINUTE (60 * SECOND)
#define HOUR (60 * MINUTE)
#define TEN_YEARS (HOUR * 24 * 3650)
#define TIB (UINT64_C(1) << 40)

#define TOP(field) offsetof(covey_config, field)
#define NODE(field) offsetof(struct node_config, field)
#define GROUP(field) offsetof(struct group_config, field)
#define SOURCE(field) offsetof(struct source_settings, field)
#define SECURITY(field) offsetof(struct security_config, field)
#define GATEWAY(field) offsetof(struct gateway_config, field)
#define DISCOVERY(field) offsetof(struct discovery_config, field)

#define OPTIONS(table) .options = (table), .count = COUNT_OF(table)

/* Each in the order of its enum. */
static const char *const log_levels[] = {"error", "warning", "info", "debug", NULL};
static const char *const booleans[] = {"false", "true", NULL};
static const char *const evictions[] = {"lru", "fifo", "s3fifo", NULL};
static const char *const row_counts[] = {"one", "many", NULL};

static const char *const source_types[] = {"sqlite", "postgres", "mysql", "http",
                                           "dir",    "zmq",      NULL};

/* What else people write for a choice. Messages and docs use the first word. */
static const char *const synonyms[][5] = {
    {"true", "yes", "y", "on", "1"},
    {"false", "no", "n", "off", "0"},
    {"error", "err"},
    {"warning", "warn"},
    {"s3fifo", "s3-fifo"},
    {"sqlite", "sqlite3"},
    {"postgres", "postgresql", "pgsql", "pg"},
    {"mysql", "mariadb"},
    {"dir", "directory", "folder"},
    {"zmq", "zeromq"},
};

static const struct option source_options[] = {
    {"type", OPTION_WORD, SOURCE(type), .choices = source_types, .required = "*",
     .help = "the kind of source"},
    {"timeout", OPTION_DURATION, SOURCE(timeout), "30s", MILLISECOND, LIMIT_TIMEOUT,
     .help = "how long one load may take"},
    {"concurrency", OPTION_COUNT, SOURCE(concurrency), "16", 1, 1024,
     .help = "how many loads run at once on each node"},
    {"path", OPTION_PATH, SOURCE(path), .kinds = "sqlite dir", .required = "sqlite dir",
     .help = "the database file, or the folder"},
    {"url", OPTION_TEXT, SOURCE(url), .kinds = "postgres mysql http",
     .required = "postgres mysql http", .secret = true, .help = "the server's URL"},
    {"query", OPTION_TEXT, SOURCE(query), .kinds = "sqlite postgres mysql",
     .required = "sqlite postgres mysql", .help = "the SELECT that finds one key"},
    {"batch_query", OPTION_TEXT, SOURCE(batch_query), .kinds = "postgres mysql",
     .help = "the SELECT that finds several keys"},
    {"key_separator", OPTION_TEXT, SOURCE(key_separator), .kinds = "sqlite postgres mysql",
     .help = "what splits a key among the query's parameters"},
    {"rows", OPTION_CHOICE, SOURCE(rows), "one", .choices = row_counts,
     .kinds = "sqlite postgres mysql", .help = "whether a key has one row or a list of them"},
    {"notify", OPTION_TEXT, SOURCE(notify), .kinds = "postgres",
     .help = "the channel on which changed keys are announced"},
    {"notify_url", OPTION_TEXT, SOURCE(notify_url), .kinds = "postgres", .secret = true,
     .help = "the URL of the server on which to listen"},
    {"headers", OPTION_HEADERS, SOURCE(headers), .kinds = "http", .secret = true,
     .help = "what is sent with each request"},
    {"redirects", OPTION_COUNT, SOURCE(redirects), "0", 0, 10, .kinds = "http",
     .help = "how many redirects a load follows"},
    {"ca_file", OPTION_PATH, SOURCE(ca_file), .kinds = "http mysql",
     .help = "the certificates that vouch for the server"},
    {"endpoint", OPTION_ENDPOINTS, SOURCE(endpoints), .kinds = "zmq", .required = "zmq",
     .help = "where the loader listens"},
    {"server_key", OPTION_PATH, SOURCE(server_key), .kinds = "zmq",
     .help = "the loader's public key file"},
    {"key", OPTION_PATH, SOURCE(key), .kinds = "zmq",
     .help = "the secret key file with which the node calls the loader"},
    {"batch", OPTION_COUNT, SOURCE(batch), "0", 0, LIMIT_KEYS, .kinds = "zmq postgres mysql",
     .help = "the most keys in one request to the source"},
};

static const char *source_kind(const void *settings) {
    return ((const struct source_settings *)settings)->type;
}

const struct section source_section = {"a source",
                                       "under a group's source",
                                       OPTIONS(source_options),
                                       .kind = source_kind,
                                       .no_kind_message = "a source needs a type",
                                       .line_at = SOURCE(line)};

static const struct option group_options[] = {
    {"memory", OPTION_SIZE, GROUP(policy.memory), "64MiB", KIB, 1024 * TIB,
     .help = "the group's budget on each node"},
    {"max_entries", OPTION_BIG_COUNT, GROUP(policy.max_entries), "0", 0, 1000000000000,
     .help = "the most entries on each node"},
    {"max_value", OPTION_SIZE, GROUP(policy.max_value), NULL, 1, LIMIT_VALUE,
     .help = "the size of the group's largest value"},
    {"eviction", OPTION_CHOICE, GROUP(policy.eviction), "lru", .choices = evictions,
     .help = "the rule for making room"},
    {"ttl", OPTION_LIFETIME, GROUP(policy.ttl), "never", MILLISECOND, TEN_YEARS,
     .help = "how long a value is fresh"},
    {"ttl_jitter", OPTION_PERCENTAGE, GROUP(policy.ttl_jitter), "0", 0, 100,
     .help = "the most by which a lifetime is shortened at random"},
    {"negative_ttl", OPTION_DURATION, GROUP(policy.negative_ttl), "0", 0, TEN_YEARS,
     .help = "how long not_found is remembered"},
    {"stale_while_revalidate", OPTION_DURATION, GROUP(policy.stale_while_revalidate), "0", 0,
     TEN_YEARS, .help = "how long an expired value is served while it is loaded again"},
    {"stale_if_error", OPTION_DURATION, GROUP(policy.stale_if_error), "0", 0, TEN_YEARS,
     .help = "how long an expired value is served while the source fails"},
    {"stale_wait", OPTION_LIFETIME, GROUP(policy.stale_wait), "never", MILLISECOND, LIMIT_TIMEOUT,
     .help = "how long a get waits for a load before it takes the stale value"},
    {"hot_lease", OPTION_DURATION, GROUP(policy.hot_lease), "1s", 0, MINUTE,
     .help = "how long other nodes may keep a copy of a hot key"},
    {"near_lease", OPTION_DURATION, GROUP(policy.near_lease), "0", 10 * MILLISECOND,
     LIMIT_NEAR_LEASE, .zero_is_off = true,
     .help = "how long a write waits for a silent client's near cache"},
    {"source", OPTION_SECTION, GROUP(source), .section = &source_section,
     .help = "where missing keys are loaded from"},
};

const struct section group_section = {"a group", "under a group's name in groups",
                                      OPTIONS(group_options)};

static const struct option node_options[] = {
    {"endpoint", OPTION_ENDPOINT, NODE(endpoint), .required = "*",
     .help = "where clients and other nodes reach it"},
    {"bind", OPTION_ENDPOINT, NODE(bind), .listens = true, .help = "where the node listens"},
    {"http", OPTION_ADDRESS, NODE(http), .listens = true, .help = "where the node serves HTTP"},
    {"weight", OPTION_COUNT, NODE(weight), "1", 1, 100, .help = "the node's share of the keys"},
};

const struct section node_section = {"a node", "under a node's name in nodes",
                                     OPTIONS(node_options)};

static const struct option discovery_options[] = {
    {"dns", OPTION_ADDRESS, DISCOVERY(dns), .help = "the name whose addresses are the nodes"},
    {"etcd", OPTION_URLS, DISCOVERY(etcd), .secret = true, .help = "the etcd that lists the nodes"},
    {"prefix", OPTION_TEXT, DISCOVERY(prefix), "/covey/", .kinds = "etcd",
     .help = "the start of the cluster's keys in etcd"},
    {"interval", OPTION_DURATION, DISCOVERY(interval), "2s", 10 * MILLISECOND, HOUR,
     .help = "the time between lookups, and before another try"},
    {"lease", OPTION_DURATION, DISCOVERY(lease), "10s", SECOND, HOUR, .kinds = "etcd",
     .help = "how long etcd lists a node that has gone silent"},
    {"ca_file", OPTION_PATH, DISCOVERY(ca_file), .kinds = "etcd",
     .help = "the certificates that vouch for etcd"},
    {"tls_cert", OPTION_PATH, DISCOVERY(tls_cert), .kinds = "etcd",
     .help = "the PEM file of the certificate that nodes show to etcd"},
    {"tls_key", OPTION_PATH, DISCOVERY(tls_key), .kinds = "etcd",
     .help = "the PEM file of that certificate's private key"},
    {"user", OPTION_TEXT, DISCOVERY(user), .kinds = "etcd", .generic = true,
     .help = "the user that nodes log in to etcd as"},
    {"password", OPTION_TEXT, DISCOVERY(password), .kinds = "etcd", .secret = true, .generic = true,
     .help = "the password of the user in etcd"},
};

static const char *discovery_kind(const void *settings) {
    const struct discovery_config *discovery = settings;
    if (!discovery->dns == !discovery->etcd.count)
        return NULL;
    return discovery->dns ? "dns" : "etcd";
}

static const struct section discovery_section = {
    "discovery",
    "under discovery",
    OPTIONS(discovery_options),
    .kind = discovery_kind,
    .line_at = DISCOVERY(line),
    .no_kind_message = "discovery needs either dns or etcd, and not both"};

static const struct option security_options[] = {
    {"key", OPTION_PATH, SECURITY(key), .help = "the cluster's secret key file"},
    {"read", OPTION_PATHS, SECURITY(allowed[ROLE_READ]), .help = "the public keys that may read"},
    {"write", OPTION_PATHS, SECURITY(allowed[ROLE_WRITE]),
     .help = "the public keys that may read and write"},
    {"peer", OPTION_PATHS, SECURITY(allowed[ROLE_PEER]),
     .help = "the public keys that may do all that a node may"},
    {"insecure", OPTION_CHOICE, SECURITY(insecure), "false", .choices = booleans,
     .help = "whether a node may listen beyond loopback unprotected"},
};

static const struct section security_section = {
    "security", "under security", OPTIONS(security_options), .line_at = SECURITY(line)};

static const char *base_path_fault(const char *text) {
    size_t plain =
        strspn(text, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-._~/");
    bool fits = text[0] == '/' && !text[plain] && plain <= LONGEST_BASE_PATH &&
                !strstr(text, "//") && !strstr(text, "/.");
    return fits ? NULL : "a path such as /cache, of up to 255 letters, digits and -._~/";
}

static const char *token_fault(const char *text) {
    size_t size = 0;
    while (text[size] > ' ' && text[size] <= '~')
        size++;
    return !text[size] && size <= LONGEST_TOKEN
               ? NULL
               : "up to 512 ASCII characters, with no space or line break";
}

static const struct option gateway_options[] = {
    {"listen", OPTION_ADDRESS, GATEWAY(listen), .listens = true,
     .help = "where a node with no http of its own serves HTTP"},
    {"base_path", OPTION_TEXT, GATEWAY(base_path), "/cache", .fault = base_path_fault,
     .help = "the start of the path of each key"},
    {"token", OPTION_TEXT, GATEWAY(token), .fault = token_fault, .secret = true,
     .help = "the bearer token that requests must carry"},
    {"tls_cert", OPTION_PATH, GATEWAY(tls_cert), .help = "the certificate chain's PEM file"},
    {"tls_key", OPTION_PATH, GATEWAY(tls_key), .help = "the private key's PEM file"},
};

static const struct section gateway_section = {"the gateway", "under gateway",
                                               OPTIONS(gateway_options), .line_at = GATEWAY(line)};

static const char *cluster_fault(const char *text) {
    bool fits = strlen(text) <= LIMIT_NAME && !message_has_control_character(text);
    return fits ? NULL : "a name of up to 255 bytes, with no control characters";
}

/* `nodes` and `groups` come last, as they depend on `discovery`, `ring_points` and `max_value`. */
static const struct option top_options[] = {
    {"cluster", OPTION_TEXT, TOP(cluster), .fault = cluster_fault,
     .help = "the name that this node's peers must share"},
    {"discovery", OPTION_SECTION, TOP(discovery), .section = &discovery_section,
     .help = "how the members find each other"},
    {"security", OPTION_SECTION, TOP(security), .section = &security_section,
     .help = "who may connect"},
    {"gateway", OPTION_SECTION, TOP(gateway), .section = &gateway_section,
     .help = "how HTTP is served"},
    {"workers", OPTION_COUNT, TOP(workers), "0", 0, 256,
     .help = "how many threads answer requests"},
    {"ring_points", OPTION_COUNT, TOP(ring_points), "1024", 1, 16384,
     .help = "a node's points on the ring for each unit of weight"},
    {"down_after", OPTION_DURATION, TOP(down_after), "2s", 100 * MILLISECOND, 10 * MINUTE,
     .help = "the silence after which a peer is down"},
    {"handoff_rate", OPTION_RATE, TOP(handoff_rate), "64MiB", KIB, TIB,
     .help = "how many bytes a second a node hands to new owners"},
    {"handoff_time", OPTION_DURATION, TOP(handoff_time), "20s", 0, HOUR,
     .help = "how long a hand-off may take"},
    {"max_value", OPTION_SIZE, TOP(max_value), "16MiB", 1, LIMIT_VALUE,
     .help = "the size of the largest value"},
    {"log", OPTION_CHOICE, TOP(log), "info", .choices = log_levels, .help = "how much is logged"},
    {"nodes", OPTION_NODES, TOP(nodes), .help = "the members of the cluster, by name"},
    {"groups", OPTION_GROUPS, TOP(groups), .help = "the caches, by name"},
};

const struct section top_section = {"the top level", "at the top level", OPTIONS(top_options)};

const struct section *const all_sections[] = {
    &top_section,  &group_section,   &security_section,  &source_section,
    &node_section, &gateway_section, &discovery_section, NULL,
};

const struct option *option_find(const struct section *section, const char *name) {
    for (size_t i = 0; i < section->count; i++) {
        if (strcmp(section->options[i].name, name) == 0)
            return &section->options[i];
    }
    return NULL;
}

bool option_spells_choice(const char *text, const char *choice) {
    for (size_t row = 0; row < COUNT_OF(synonyms); row++) {
        const char *const *words = synonyms[row];
        for (size_t i = 1; i < COUNT_OF(synonyms[row]) && words[i]; i++) {
            if (bytes_are_ignoring_case(covey_text(text), words[i]))
                return strcmp(words[0], choice) == 0;
        }
    }
    return bytes_are_ignoring_case(covey_text(text), choice);
}

static bool is_home(const struct section *section, const char *name) {
    const struct option *option = option_find(section, name);
    return option && !option->generic;
}

void option_explain_unknown(const struct section *section, const char *name, covey_error *error) {
    struct quoted shown = quote(covey_text(name));
    const struct section *const *home = all_sections;
    while (*home && !is_home(*home, name))
        home++;
    struct suggestion names = {.wrong = name};
    for (size_t i = 0; i < section->count; i++)
        suggestion_offer(&names, section->options[i].name);

    if (*home) {
        error_format(error, COVEY_BAD_REQUEST, "%s is not a setting of %s; it belongs %s",
                     shown.text, section->name, (*home)->where);
    } else if (names.nearest) {
        error_format(error, COVEY_BAD_REQUEST, "unknown setting %s", shown.text);
        suggestion_add_to(&names, error);
    } else {
        error_format(error, COVEY_BAD_REQUEST, "unknown setting %s; %s takes %s%s", shown.text,
                     section->name, names.all,
                     section == &top_section ? ", and ignores names that start with x-" : "");
    }
}

static bool lists(const char *words, const char *word) {
    while (*words) {
        size_t size = strcspn(words, " ");
        if (bytes_are(bytes_of(words, size), word))
            return true;
        words += size + (words[size] == ' ');
    }
    return false;
}

covey_status option_check_kind(const struct option *option, const char *kind, covey_error *error) {
    if (!option->kinds || lists(option->kinds, kind))
        return COVEY_OK;
    return REFUSE(error, "%s does not go with %s; it is a setting for %s", option->name, kind,
                  option->kinds);
}

bool option_is_required(const struct option *option, const char *kind) {
    return option->required &&
           (lists(option->required, "*") || (kind && lists(option->required, kind)));
}
