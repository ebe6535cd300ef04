# Running totals of the words from two kinds of Flume agent, as one stream.
# `scripts/server start flume` and `scripts/server start flume-pull` run one of each.
name: flume-word-count
batch: {interval: 2s}

sources:
  - id: pushed
    flume:
      listen: ${FLUME_LISTEN:-127.0.0.1:4545}
  - id: pulled
    flume:
      poll: ${FLUME_AGENT:-127.0.0.1:4546}

steps:
  - transform: word-split
  - {reduce: count, running: changed}

sinks:
  - console: {}
