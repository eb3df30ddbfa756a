# One node in front of a loader: a program of yours, in any language, that answers gets.
#
#   build/covey serve conf/loader.yaml
#   build/covey get users 42    # in another terminal, with the loader running
#
# The loader may start before or after the node. In Python, with the package in bindings/python:
#
#   import covey
#
#   loader = covey.Loader("tcp://127.0.0.1:7100")
#
#   @loader.group("users")
#   def load_user(key: bytes) -> bytes | None:
#       return b"user " + key if key.isdigit() else None
#
#   loader.serve()

nodes:
  only: tcp://127.0.0.1:7001

groups:
  users:
    memory: 64MiB
    ttl: 10m
    stale_if_error: 1h # serve the old value while the loader fails
    source:
      type: zmq
      endpoint: tcp://127.0.0.1:7100 # or a list, for several loaders
      timeout: 2s
      concurrency: 8 # loads at once; the rest queue
