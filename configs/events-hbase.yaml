# Keeps each user's total of clicks in HBase, from JSON events:
#   {"id": "e1", "user": {"id": "ann"}, "clicks": 2}
# The table needs the family `stats`.
name: events-hbase

sources:
  - kafka:
      brokers: ${KAFKA_BROKERS:-localhost:9092}
      topics: ${TOPIC:-events}

steps:
  - id: clicks
    transform: fields
    config: {json: true, key: "{user.id}", value: "{clicks}"}
  # Weir keeps the total, so HBase gets absolute values, which a replay cannot double.
  - {id: totals, reduce: sum, running: changed}

sinks:
  - hbase:
      zookeeper: ${HBASE_ZOOKEEPER:-127.0.0.1:2181}
      table: ${TABLE:-clicks}
      row: "{key}"
      columns: {"stats:clicks": "{value}"}
