# Orders, as lines of `name,orderid`, into MySQL: one row per order, and the latest name wins.
#   CREATE TABLE orders (orderid VARCHAR(64) PRIMARY KEY, name VARCHAR(255) NOT NULL)
name: orders-upsert
# An upsert can be repeated without harm, so rows may go straight to the table, with no outbox.
delivery: at_least_once

sources:
  - kafka:
      brokers: ${KAFKA_BROKERS:-localhost:9092}
      topics: ${TOPIC:-orders}

steps:
  - id: orders
    transform: fields
    config: {separator: ",", key: "{1}", value: "{0}"}

sinks:
  - sql:
      url: ${MYSQL_URL:-mysql://weir:weir@127.0.0.1:3306/weir}
      table: orders
      columns: {orderid: "{key}", name: "{value}"}
      upsert: [orderid]
