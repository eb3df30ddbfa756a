# A node that admits only known keys, with a gateway that needs a token. In this folder:
#
#   mkdir readers writers
#   covey keygen cluster
#   covey keygen writers/app
#   export COVEY_TOKEN=$(openssl rand -hex 24)
#   covey serve secure.yaml &
#   export COVEY_KEY=writers/app.key_secret COVEY_SERVER_KEY=cluster.key
#   covey set sessions id data
#   curl -s -H "Authorization: Bearer $COVEY_TOKEN" http://127.0.0.1:8001/cache/sessions/id
#
# With these settings, the addresses may be any. docs/security.md has the rest.

nodes:
  a: {endpoint: "tcp://127.0.0.1:7001", http: "127.0.0.1:8001"}

security:
  key: cluster.key_secret # the same on every node
  read: readers # every *.key file in this folder; SIGHUP reads it again
  write: writers

gateway:
  token: ${COVEY_TOKEN}

groups:
  sessions:
    memory: 64MiB
    ttl: 30m
