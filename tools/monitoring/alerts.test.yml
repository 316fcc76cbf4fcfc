# promtool test rules tools/monitoring/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: one member goes, then the other
    interval: 1m
    input_series:
      - {series: 'up{job="echo", instance="a"}', values: 1 0x9}
      - {series: 'up{job="echo", instance="b"}', values: 1x4 0x5}
      - {series: 'up{job="other", instance="c"}', values: 0x10}
    alert_rule_test:
      - {alertname: EchoMemberDown, eval_time: 1m, exp_alerts: []}
      - alertname: EchoMemberDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: echo, instance: a}
            exp_annotations:
              summary: "a cannot be scraped. Check the host and its echo-server."
      - {alertname: EchoGroupDown, eval_time: 3m, exp_alerts: []}
      - alertname: EchoGroupDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: echo}
            exp_annotations:
              summary: "No member of echo can be scraped. Check the hosts and the network."

  - name: one member stops answering, then the other
    interval: 1m
    input_series:
      - {series: 'echo_box_state{job="echo", instance="a", box="home", state="healthy"}', values: 1 0x9}
      - {series: 'echo_box_state{job="echo", instance="a", box="home", state="not-answering"}', values: 0 1x9}
      - {series: 'echo_box_state{job="echo", instance="b", box="home", state="healthy"}', values: 1x4 0x5}
      - {series: 'echo_box_state{job="echo", instance="b", box="home", state="not-in-service"}', values: 0x4 1x5}
    alert_rule_test:
      - alertname: EchoMemberNotServing
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: echo, instance: a, box: home}
            exp_annotations:
              summary: "a gets no calls answered for box home, though others do. See its log."
      - {alertname: EchoBoxDown, eval_time: 3m, exp_alerts: []}
      - {alertname: EchoMemberNotServing, eval_time: 7m, exp_alerts: []}
      - alertname: EchoBoxDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: echo, box: home}
            exp_annotations:
              summary: "No member gets calls answered for box home. `echo-ctl status` says why."

  - name: a box at risk is not down, and a lone box is not expected to survive a failure
    interval: 1m
    input_series:
      - {series: 'echo_box_state{job="echo", instance="a", box="home", state="healthy"}', values: 1 0x9}
      - {series: 'echo_box_state{job="echo", instance="a", box="home", state="at-risk"}', values: 0 1x9}
      - {series: 'echo_box_role{job="echo", instance="a", box="home", role="primary"}', values: 1x10}
      - {series: 'echo_box_failures_tolerated{job="echo", instance="a", box="home"}', values: 1 0x9}
      - {series: 'echo_member_reachable{job="echo", instance="a", box="home", member="a"}', values: 1x10}
      - {series: 'echo_member_reachable{job="echo", instance="a", box="home", member="w"}', values: 1x10}
      - {series: 'echo_box_role{job="echo-lone", instance="c", box="tmp", role="primary"}', values: 1x10}
      - {series: 'echo_box_failures_tolerated{job="echo-lone", instance="c", box="tmp"}', values: 0x10}
      - {series: 'echo_member_reachable{job="echo-lone", instance="c", box="tmp", member="c"}', values: 1x10}
    alert_rule_test:
      - {alertname: EchoBoxDown, eval_time: 7m, exp_alerts: []}
      - alertname: EchoBoxAtRisk
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: echo, box: home}
            exp_annotations:
              summary: "Box home is served, but something is wrong. `echo-ctl status` gives the cause and the cure."
      - alertname: EchoNoFailureTolerated
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: echo, box: home}
            exp_annotations:
              summary: "One more failure may stop box home. `echo-ctl status` gives the cause and the cure."

  - name: a copy goes, and the witness fills until changes wait
    interval: 1m
    input_series:
      - {series: 'echo_box_in_service{job="echo", instance="a", box="home"}', values: 1x60}
      - {series: 'echo_box_in_service{job="echo", instance="b", box="home"}', values: 1 0x59}
      - {series: 'echo_member_current{job="echo", instance="a", box="home", member="b", kind="copy"}', values: 1 0x59}
      - {series: 'echo_member_current{job="echo", instance="b", box="home", member="b", kind="copy"}', values: 1x60}
      - {series: 'echo_member_current{job="echo", instance="a", box="home", member="w", kind="witness"}', values: 0x60}
      - {series: 'echo_witness_used_bytes{job="echo", instance="w", box="home"}', values: 0x10 0+25x40 1000x9}
      - {series: 'echo_witness_limit_bytes{job="echo", instance="w", box="home"}', values: 1000x60}
      - {series: 'echo_box_state{job="echo", instance="a", box="home", state="changes-wait"}', values: 0x50 1x9}
    alert_rule_test:
      - {alertname: EchoCopyMissing, eval_time: 4m, exp_alerts: []}
      - alertname: EchoCopyMissing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: echo, box: home, member: b}
            exp_annotations:
              summary: "The copy of box home on b is not current. Bring it back, or replace it."
      - {alertname: EchoWitnessFilling, eval_time: 10m, exp_alerts: []}
      - alertname: EchoWitnessFilling
        eval_time: 24m
        exp_alerts:
          - exp_labels: {severity: critical, job: echo, instance: w, box: home}
            exp_annotations:
              summary: "The witness of box home on w is filling up. Bring back the missing copy."
      - {alertname: EchoChangesWait, eval_time: 24m, exp_alerts: []}
      - alertname: EchoChangesWait
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: critical, job: echo, box: home}
            exp_annotations:
              summary: "Box home takes no changes. Bring back the missing copy."

  - name: a witness that is nearly full and still, and then emptied
    interval: 1m
    input_series:
      - {series: 'echo_witness_used_bytes{job="echo", instance="w", box="home"}', values: 900x10 0x10}
      - {series: 'echo_witness_limit_bytes{job="echo", instance="w", box="home"}', values: 1000x21}
    alert_rule_test:
      - alertname: EchoWitnessFilling
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: echo, instance: w, box: home}
            exp_annotations:
              summary: "The witness of box home on w is filling up. Bring back the missing copy."
      - {alertname: EchoWitnessFilling, eval_time: 12m, exp_alerts: []}

  - name: a witness that only itself can reach
    interval: 1m
    input_series:
      - {series: 'echo_box_role{job="echo", instance="a", box="home", role="primary"}', values: 1x10}
      - {series: 'echo_box_role{job="echo", instance="w", box="home", role="primary"}', values: 0x10}
      - {series: 'echo_member_reachable{job="echo", instance="a", box="home", member="w", kind="witness"}', values: 1 0x9}
      - {series: 'echo_member_reachable{job="echo", instance="w", box="home", member="w", kind="witness"}', values: 1x10}
    alert_rule_test:
      - {alertname: EchoWitnessMissing, eval_time: 4m, exp_alerts: []}
      - alertname: EchoWitnessMissing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: echo, box: home, member: w}
            exp_annotations:
              summary: "The primary of box home cannot reach witness w. One more failure may stop the box."

  - name: one box fills, and one stays at a third free
    interval: 1m
    input_series:
      - {series: 'echo_box_free_bytes{job="echo", instance="a", box="home"}', values: 500-2x250}
      - {series: 'echo_box_size_bytes{job="echo", instance="a", box="home"}', values: 1000x250}
      - {series: 'echo_box_free_bytes{job="echo", instance="a", box="still"}', values: 333x250}
      - {series: 'echo_box_size_bytes{job="echo", instance="a", box="still"}', values: 1000x250}
    alert_rule_test:
      - {alertname: EchoBoxFilling, eval_time: 40m, exp_alerts: []}
      - alertname: EchoBoxFilling
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: warning, job: echo, box: home}
            exp_annotations:
              summary: "At this rate box home is full within a day. Make room."
      - {alertname: EchoBoxAlmostFull, eval_time: 90m, exp_alerts: []}
      - alertname: EchoBoxAlmostFull
        eval_time: 240m
        exp_alerts:
          - exp_labels: {severity: critical, job: echo, box: home}
            exp_annotations:
              summary: "Less than 5% of box home is free. Make room."

  - name: damage is repaired, and then is not
    interval: 1m
    input_series:
      - {series: 'echo_pages_repaired_total{job="echo", instance="a", box="home"}', values: 0x2 1x20}
      - {series: 'echo_log_repaired_batches_total{job="echo", instance="a", box="home"}', values: 0x23}
      - {series: 'echo_box_damaged_pages{job="echo", instance="a", box="home"}', values: 0 0 1 0x6 1x13}
      - {series: 'echo_call_failures_total{job="echo", instance="a", box="home", cause="io"}', values: 0x14 3x8}
      - {series: 'echo_call_failures_total{job="echo", instance="a", box="home", cause="no_space"}', values: 0+1x23}
    alert_rule_test:
      - {alertname: EchoDiskDecaying, eval_time: 2m, exp_alerts: []}
      - alertname: EchoDiskDecaying
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: echo, instance: a, box: home}
            exp_annotations:
              summary: "Damage to box home was repaired on a. Check that disk."
      - {alertname: EchoDamageUnrepaired, eval_time: 8m, exp_alerts: []}
      - alertname: EchoDamageUnrepaired
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, job: echo, instance: a, box: home}
            exp_annotations:
              summary: "Box home has damage on a that no copy has repaired. Run `echo-ctl scrub` there."
      - {alertname: EchoIOErrors, eval_time: 8m, exp_alerts: []}
      - alertname: EchoIOErrors
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, job: echo, box: home}
            exp_annotations:
              summary: "Clients of box home get I/O errors. The primary's log names the files."

  - name: a failover, and then an epoch every minute and slow calls
    interval: 1m
    input_series:
      - {series: 'echo_box_epoch{job="echo", instance="a", box="home"}', values: 1 3x19 4+1x20}
      - {series: 'echo_call_duration_seconds_bucket{job="echo", instance="a", box="home", le="1"}', values: 0+100x20 2090+90x20}
      - {series: 'echo_call_duration_seconds_bucket{job="echo", instance="a", box="home", le="2.5"}', values: 0+100x41}
      - {series: 'echo_call_duration_seconds_bucket{job="echo", instance="a", box="home", le="+Inf"}', values: 0+100x41}
    alert_rule_test:
      - {alertname: EchoEpochsFlapping, eval_time: 10m, exp_alerts: []}
      - alertname: EchoEpochsFlapping
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: echo, box: home}
            exp_annotations:
              summary: "Box home keeps changing epochs. Check the network, or raise --lease."
      - {alertname: EchoSlowCalls, eval_time: 20m, exp_alerts: []}
      - alertname: EchoSlowCalls
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, job: echo, box: home}
            exp_annotations:
              summary: "One call in a hundred to box home takes over a second. Check the disks and the load."

  - name: the alert command works, and then fails
    interval: 1m
    input_series:
      - {series: 'echo_alert_commands_total{job="echo", instance="a", outcome="succeeded"}', values: 0+1x10}
      - {series: 'echo_alert_commands_total{job="echo", instance="a", outcome="failed"}', values: 0x5 1x4}
    alert_rule_test:
      - {alertname: EchoAlertCommandFailing, eval_time: 4m, exp_alerts: []}
      - alertname: EchoAlertCommandFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: echo, instance: a}
            exp_annotations:
              summary: "--alert-command has failed on a. See its log."
