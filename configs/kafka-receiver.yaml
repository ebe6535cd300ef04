# A word count in the manner of Spark's receiver: Kafka is copied into a local log, and counted from there.
# docs/files-and-sockets.md says why `mode: direct` is nearly always better.
name: kafka-receiver
batch: {interval: 2s}

sources:
  - kafka:
      brokers: ${KAFKA_BROKERS:-localhost:9092}
      topics: [lines]
      mode: receiver
      max_rate: 10000

steps:
  - transform: word-split
  - reduce: count

sinks:
  - console: {}
