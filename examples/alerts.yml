# Prometheus alert rules for a fleet of agents. Name this file under `rule_files`.
groups:
  - name: ippmd
    rules:
      - alert: IppmdPathDown
        expr: ippmd_test_path_up == 0
        labels: { severity: critical }
        annotations:
          summary: "The path of {{ $labels.protocol }} test {{ $labels.test }} from {{ $labels.instance }} is down."
      - alert: IppmdThresholdCrossed
        expr: ippmd_test_alarms_raised > 0
        labels: { severity: warning }
        annotations:
          summary: "Test {{ $labels.test }} from {{ $labels.instance }} has an alarm; see `ippmd show alarms`."
      - alert: IppmdLoss
        expr: >-
          increase(ippmd_test_lost_packets_total[15m]) / increase(ippmd_test_sent_packets_total[15m]) > 0.01
          unless ippmd_test_path_up == 0
        labels: { severity: warning }
        annotations:
          summary: "Test {{ $labels.test }} from {{ $labels.instance }} loses {{ $value | humanizePercentage }}."
      - alert: IppmdNotRecording
        expr: ippmd_history_recording == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot store its results."
      - alert: IppmdAgentDown
        expr: up{job="ippmd"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."
