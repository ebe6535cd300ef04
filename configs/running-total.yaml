# Keeps every word's total for ever, and writes each new total to Kafka exactly once.
name: running-total
batch: {interval: 1s}

sources:
  - id: lines
    kafka:
      brokers: ${KAFKA_BROKERS:-localhost:9092}
      topics: [lines]

steps:
  - {id: words, transform: word-split}
  - {id: totals, reduce: count, running: changed}

sinks:
  - kafka: {topic: word-totals}
