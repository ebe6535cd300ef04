tests:
  - name: each batch is counted by itself
    batches:
      - input: [to be or not to be]
        expect: [[to, "2"], [be, "2"], [or, "1"], [not, "1"]]
      - input: [be, "  "]
        expect: [[be, "1"]]
      - input: []
        expect: []
