tests:
  - name: totals carry on across a restart
    batches:
      - input: [a b a]
        expect: [[a, "2"], [b, "1"]]
      - restart: true
        input: [a]
        expect: [[a, "3"]]
      - input: []
        expect: []
