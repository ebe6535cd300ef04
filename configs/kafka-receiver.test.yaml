tests:
  - name: words are counted across lines
    batches:
      - input: [a b, b]
        expect: [[a, "1"], [b, "2"]]
