# Every address of one DNS name is a node, as with a Kubernetes headless service. With
# covey.internal at 127.0.0.1 and 127.0.0.2, in a terminal each:
#
#   build/covey serve conf/dns.yaml --endpoint tcp://127.0.0.1:7001
#   build/covey serve conf/dns.yaml --endpoint tcp://127.0.0.2:7001
#   build/covey cluster

discovery:
  dns: covey.internal:7001
  interval: 2s # between lookups

groups:
  sessions:
    memory: 64MiB
    ttl: 30m
