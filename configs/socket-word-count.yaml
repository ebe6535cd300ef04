# Spark's network word count. Run `nc -lk 9999` and type into it.
name: socket-word-count
batch: {interval: 1s}

sources:
  - socket:
      address: ${SOCKET_ADDRESS:-localhost:9999}

steps:
  - transform: word-split
  - reduce: count

sinks:
  - console: {}
