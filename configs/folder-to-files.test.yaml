tests:
  - name: a quoted item may hold a comma
    batches:
      - input: ['"nails, small",3', "glue,2", '"nails, small",4']
        expect: [["nails, small", "7"], [glue, "2"]]
