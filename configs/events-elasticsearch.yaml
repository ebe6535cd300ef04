# Indexes JSON events in Elasticsearch or OpenSearch, each under its own id.
#   {"id": "e1", "user": {"id": "ann"}, "clicks": 2}
name: events-elasticsearch

sources:
  - kafka:
      brokers: ${KAFKA_BROKERS:-localhost:9092}
      topics: ${TOPIC:-events}

steps:
  - id: events
    transform: fields
    config: {json: true, key: "{id}"}
    on_error: skip

sinks:
  - elasticsearch:
      url: ${ELASTICSEARCH_URL:-http://127.0.0.1:9200}
      index: events
      id: "{key}"
