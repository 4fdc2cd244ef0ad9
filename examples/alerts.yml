# Prometheus alert rules for a fleet of agents. Name this file under `rule_files`.
groups:
  - name: ippmd
    rules:
      - alert: IppmdPathDown
        expr: >-
          ippmd_test_health{health="down"}
          * on (job, instance, protocol, test) group_left (description, target) ippmd_test_info == 1
        labels: { severity: critical }
        annotations:
          summary: "The path of {{ $labels.protocol }} test {{ $labels.test }} from {{ $labels.instance }} is down."
          description: "{{ $labels.description }}"
      - alert: IppmdTestFailed
        expr: >-
          ippmd_test_health{health="failed"}
          * on (job, instance, protocol, test) group_left (description, target) ippmd_test_info == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot measure {{ $labels.protocol }} test {{ $labels.test }}."
          description: "{{ $labels.description }}"
      - alert: IppmdThresholdCrossed
        expr: ippmd_test_alarms_raised > 0
        labels: { severity: warning }
        annotations:
          summary: "Test {{ $labels.test }} from {{ $labels.instance }} has an alarm; see `ippmd show alarms`."
      # Loss that goes on. What an outage lost stays in the 15 minutes long after the repair, so the rule
      # leaves out a window with unavailable time, and asks for loss in every 5 minutes out of 10.
      - alert: IppmdLoss
        expr: >-
          increase(ippmd_test_lost_packets_total[15m]) / increase(ippmd_test_sent_packets_total[15m]) > 0.01
          and max_over_time(ippmd_test_loss_ratio[5m]) > 0
          unless increase(ippmd_test_unavailable_seconds_total[15m]) > 0
          unless ippmd_test_path_up == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Test {{ $labels.test }} from {{ $labels.instance }} loses {{ $value | humanizePercentage }}."
      - alert: IppmdCertificateEnds
        expr: ippmd_check_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The certificate that check {{ $labels.test }} of {{ $labels.instance }} sees ends within two weeks."
      - alert: IppmdAgentCertificateEnds
        expr: ippmd_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: "A certificate in `{{ $labels.setting }}` of {{ $labels.instance }} ends within 30 days, or has ended."
      - alert: IppmdNotRecording
        expr: ippmd_history_recording == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot store its results."
      - alert: IppmdTestsOmitted
        expr: ippmd_tests_omitted > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} tests of {{ $labels.instance }} have no series, so these rules miss them."
      - alert: IppmdReceiverDown
        expr: ippmd_receiver_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach its collector {{ $labels.receiver_instance }}."
      - alert: IppmdReceiverMessagesDropped
        expr: increase(ippmd_receiver_dropped_messages_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops messages for {{ $labels.receiver_instance }}; see its `last-error`."
      - alert: IppmdAgentDown
        expr: up{job="ippmd"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."
