# Nodes that find each other through etcd. With etcd running, in a terminal each:
#
#   build/covey serve conf/etcd.yaml --endpoint tcp://127.0.0.1:7001
#   build/covey serve conf/etcd.yaml --endpoint tcp://127.0.0.1:7002
#   build/covey cluster

discovery:
  etcd: http://127.0.0.1:2379 # or a list; docs/discovery.md covers TLS and users
  prefix: /covey/ # one for each cluster
  lease: 10s # how long a killed node stays listed

groups:
  sessions:
    memory: 64MiB
    ttl: 30m
