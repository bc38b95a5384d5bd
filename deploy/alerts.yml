# Example rules for Prometheus. They expect one target for each site, in a job called "wattyard".
groups:
  - name: wattyard
    rules:
      - alert: WattyardDown
        expr: up{job="wattyard"} == 0 or wattyard_cycle_age_seconds > 10
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be reached, or its control cycle has stalled."

      - alert: WattyardOverLimit
        expr: wattyard_alarm{kind="over-limit"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.subject }} at {{ $labels.instance }} stays above its limit."

      - alert: WattyardMeterLost
        expr: wattyard_device_up{kind="meter"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The meter {{ $labels.device }} at {{ $labels.instance }} is lost; cars get only what the reserve leaves."

      - alert: WattyardCannotSave
        expr: wattyard_alarm{kind="store"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot save charging records; a restart would lose them."

      - alert: WattyardDevicesLost
        expr: count by (job, instance, kind) (wattyard_device_up{kind!="meter"} == 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of kind {{ $labels.kind }} do not answer at {{ $labels.instance }}."

      - alert: WattyardCarsShort
        expr: wattyard_cars{promise="short"} > 0 and ignoring (promise) wattyard_shortfall_joules > 10 * 3.6e6
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} cars at {{ $labels.instance }} will together leave more than 10 kWh short."

      - alert: WattyardPaused
        expr: wattyard_paused == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Control at {{ $labels.instance }} has been paused for an hour."

      - alert: WattyardSlowCycle
        expr: histogram_quantile(0.99, rate(wattyard_cycle_duration_seconds_bucket[10m])) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One cycle in a hundred at {{ $labels.instance }} takes more than 250 ms."

      - alert: WattyardAlarm
        expr: count by (job, instance, kind) (wattyard_alarm{kind!~"over-limit|store|paused|unreachable|meter-.*"})
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "An alarm of kind {{ $labels.kind }} has been on for half an hour at {{ $labels.instance }}."
