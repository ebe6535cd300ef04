tests:
  - name: the ranking covers all input so far, whatever its case
    batches:
      - input: [The cat and the hat]
      - input: [a hat]
        expect: [[hat, "2"], [the, "2"], [a, "1"]]
        ordered: true
