# Prometheus rules for Echo. Scrape every member, and give each group a job of its own whose name starts with "echo".
groups:
  - name: echo-service
    rules:
      - alert: EchoMemberDown
        expr: up{job=~"echo.*"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped. Check the host and its echo-server."

      - alert: EchoGroupDown
        expr: max by (job) (up{job=~"echo.*"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No member of {{ $labels.job }} can be scraped. Check the hosts and the network."

      - alert: EchoBoxDown
        expr: max by (job, box) (echo_box_state{state=~"healthy|at-risk|degraded|changes-wait"}) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No member gets calls answered for box {{ $labels.box }}. `echo-ctl status` says why."

      - alert: EchoMemberNotServing
        expr: |
          max by (job, instance, box) (echo_box_state{state=~"not-answering|not-in-service"}) == 1
          and on (job, box) echo_box_state{state=~"healthy|at-risk|degraded|changes-wait"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets no calls answered for box {{ $labels.box }}, though others do. See its log."

      - alert: EchoChangesWait
        expr: max by (job, box) (echo_box_state{state="changes-wait"}) == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Box {{ $labels.box }} takes no changes. Bring back the missing copy."

      - alert: EchoIOErrors
        expr: sum by (job, box) (increase(echo_call_failures_total{cause="io"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Clients of box {{ $labels.box }} get I/O errors. The primary's log names the files."

      - alert: EchoSlowCalls
        expr: histogram_quantile(0.99, sum by (job, box, le) (rate(echo_call_duration_seconds_bucket[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One call in a hundred to box {{ $labels.box }} takes over a second. Check the disks and the load."

      - alert: EchoEpochsFlapping
        expr: max by (job, box) (changes(echo_box_epoch[15m])) > 6
        labels: {severity: warning}
        annotations:
          summary: "Box {{ $labels.box }} keeps changing epochs. Check the network, or raise --lease."

  - name: echo-trouble-ahead
    rules:
      - alert: EchoBoxAtRisk
        expr: max by (job, box) (echo_box_state{state="at-risk"}) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Box {{ $labels.box }} is served, but something is wrong. `echo-ctl status` gives the cause and the cure."

      - alert: EchoNoFailureTolerated
        expr: |
          min by (job, box) (echo_box_failures_tolerated and on (job, instance, box) echo_box_role{role="primary"} == 1) == 0
          and max by (job, box) (count by (job, instance, box) (echo_member_reachable)) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "One more failure may stop box {{ $labels.box }}. `echo-ctl status` gives the cause and the cure."

      - alert: EchoCopyMissing
        expr: |
          max by (job, box, member) (echo_member_current{kind="copy"} and on (job, instance, box) echo_box_in_service == 1) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The copy of box {{ $labels.box }} on {{ $labels.member }} is not current. Bring it back, or replace it."

      - alert: EchoWitnessMissing
        expr: |
          max by (job, box, member) (echo_member_reachable{kind="witness"} and on (job, instance, box) echo_box_role{role="primary"} == 1) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The primary of box {{ $labels.box }} cannot reach witness {{ $labels.member }}. One more failure may stop the box."

      - alert: EchoWitnessFilling
        expr: |
          echo_witness_used_bytes / echo_witness_limit_bytes > 0.8
          or (predict_linear(echo_witness_used_bytes[10m], 3600) > echo_witness_limit_bytes and echo_witness_used_bytes > 0)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The witness of box {{ $labels.box }} on {{ $labels.instance }} is filling up. Bring back the missing copy."

      - alert: EchoBoxFilling
        expr: |
          min by (job, box) (predict_linear(echo_box_free_bytes[6h], 86400)) < 0
          and min by (job, box) (echo_box_free_bytes / echo_box_size_bytes) < 0.4
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "At this rate box {{ $labels.box }} is full within a day. Make room."

      - alert: EchoBoxAlmostFull
        expr: min by (job, box) (echo_box_free_bytes / echo_box_size_bytes) < 0.05
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Less than 5% of box {{ $labels.box }} is free. Make room."

      - alert: EchoDamageUnrepaired
        expr: echo_box_damaged_pages > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Box {{ $labels.box }} has damage on {{ $labels.instance }} that no copy has repaired. Run `echo-ctl scrub` there."

      - alert: EchoDiskDecaying
        expr: increase(echo_pages_repaired_total[1h]) + increase(echo_log_repaired_batches_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Damage to box {{ $labels.box }} was repaired on {{ $labels.instance }}. Check that disk."

      - alert: EchoAlertCommandFailing
        expr: sum by (job, instance) (increase(echo_alert_commands_total{outcome!="succeeded"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "--alert-command has failed on {{ $labels.instance }}. See its log."
