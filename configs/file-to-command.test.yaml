tests:
  - name: only errors reach the program
    batches:
      - input: [INFO started, ERROR disk full]
        expect: [ERROR disk full]
      - input: [INFO idle]
        expect: []
