# Adds the clicks of JSON events to each user's field of a Redis hash, exactly once.
#   {"id": "e1", "user": {"id": "ann"}, "clicks": 2}
name: events-redis

sources:
  - kafka:
      brokers: ${KAFKA_BROKERS:-localhost:9092}
      topics: ${TOPIC:-events}

steps:
  - id: clicks
    transform: fields
    config: {json: true, key: "{user.id}", value: "{clicks}"}
    on_error: skip
  # One command per user and batch, rather than per event.
  - {id: per-user, reduce: sum}

sinks:
  - redis:
      url: ${REDIS_URL:-redis://127.0.0.1:6379}
      command: hincrby
      key: clicks
      field: "{key}"
      value: "{value}"
