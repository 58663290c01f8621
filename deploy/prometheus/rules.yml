# Alerts for Feederflex controllers. Name this file under `rule_files`, and scrape each controller,
# standbys too, in a job named `feederflex`. See docs/monitoring.md.
groups:
  - name: feederflex
    rules:
      # A dead controller exports nothing, so its feeder is remembered for as long as it is scraped.
      - record: feederflex:expected
        expr: |
          group by (feeder, instance) (
            feederflex_steering
            or (last_over_time(feederflex:expected[1d]) and on (instance) up{job="feederflex"} == 0)
          )

      - alert: FeederflexControllerDown
        expr: up{job="feederflex"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The controller at {{ $labels.instance }} does not answer."

      - alert: FeederflexNotSteered
        expr: |
          group by (feeder) (last_over_time(feederflex:expected[1d]))
          unless on (feeder) (feederflex_steering == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No controller steers {{ $labels.feeder }}."

      - alert: FeederflexAbsent
        expr: absent(feederflex_steering)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No controller is heard at all."

      - alert: FeederflexSteeredTwice
        expr: sum by (feeder) (feederflex_steering) > 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Two controllers steer {{ $labels.feeder }}. Check that they share a broker."

      - alert: FeederflexUnhealthy
        expr: feederflex_healthy == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The controller at {{ $labels.instance }} could not steer. See its /healthz."

      - alert: FeederflexVoltageUnknown
        expr: (feederflex_steering == 1) unless feederflex_voltage_max_pu
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The voltage of {{ $labels.feeder }} is unknown, for want of readings."

      - alert: FeederflexLimitBroken
        expr: |
          max by (feeder, kind) (
            feederflex_alarm{kind=~"overvoltage|undervoltage|overload|export_cap|order_unmet"}
          )
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A limit is broken on {{ $labels.feeder }}: {{ $labels.kind }}."

      - alert: FeederflexAlarm
        expr: |
          max by (feeder, kind) (
            feederflex_alarm{kind!~"overvoltage|undervoltage|overload|export_cap|order_unmet|standby"}
            unless feederflex_alarm_acknowledged
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The alarm {{ $labels.kind }} stands on {{ $labels.feeder }}."

      - alert: FeederflexRunningLate
        expr: increase(feederflex_missed_ticks_total[10m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "The controller at {{ $labels.instance }} is missing ticks."
