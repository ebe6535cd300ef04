tests:
  - name: an order is keyed by its id
    batches:
      - input: ["ann,1", "bob,2"]
        expect: [["1", ann], ["2", bob]]
