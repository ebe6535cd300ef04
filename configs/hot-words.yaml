# Every 5 seconds, the three most frequent words of the last 10.
name: hot-words
batch: {interval: 5s}

sources:
  - id: lines
    kafka:
      brokers: ${KAFKA_BROKERS:-localhost:9092}
      topics: [lines]
      max_rate_per_partition: 10000

steps:
  - {id: words, transform: word-split}
  - {id: counts, reduce: count, window: {length: 10s, slide: 5s}}
  - {id: top, gather: top-n, config: {n: 3}}

sinks:
  - console: {}
  - kafka: {topic: hot-words}
