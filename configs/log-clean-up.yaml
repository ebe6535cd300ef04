# Cleans `|`-separated log lines, Kafka to Kafka:
#
#   time|host|method|path|status|bytes  ->  key: host, value: time,method,path,status
#
# A line that lacks a field goes to a topic of its own, with the reason in a header.
name: log-clean-up

sources:
  - id: raw
    kafka:
      brokers: ${KAFKA_BROKERS:-localhost:9092}
      topics: [raw-logs]

steps:
  - id: clean
    transform: fields
    config: {separator: "|", key: "{1}", value: "{0},{2},{3},{4}"}
    on_error: {dead_letter: rejects}

sinks:
  - {id: logs, kafka: {topic: clean-logs}}
  - {id: rejects, kafka: {topic: rejected-logs}}
