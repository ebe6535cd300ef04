# Counts the words of each 2-second batch, and prints them.
name: word-count
batch: {interval: 2s}

sources:
  - id: lines
    kafka:
      brokers: ${KAFKA_BROKERS:-localhost:9092}
      topics: [lines]

steps:
  - {id: words, transform: word-split}
  - {id: counts, reduce: count}

sinks:
  - console: {}
