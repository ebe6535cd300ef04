tests:
  - name: good lines are cleaned and short ones are set aside
    batches:
      - input: ["12:00:01|web1|GET|/index|200|512", "12:00:02|web2"]
        expect:
          logs: [[web1, "12:00:01,GET,/index,200"]]
          rejects: [{value: "12:00:02|web2", headers: {weir.step: clean, weir.offset: "1"}}]
