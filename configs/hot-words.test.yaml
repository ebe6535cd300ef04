tests:
  - name: a tie goes to the earlier word, and words leave the window
    batches:
      - input: [b a, c a, d]
        expect: [[a, "2"], [b, "1"], [c, "1"]]
        ordered: true
      - restart: true
        input: [d d]
        expect: [[d, "3"], [a, "2"], [b, "1"]]
        ordered: true
      - input: []
        expect: [[d, "2"]]
      - input: []
        expect: []
