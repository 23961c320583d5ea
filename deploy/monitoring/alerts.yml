groups:
  - name: bdisk
    rules:
      - alert: BdiskSignalLost
        expr: >-
          bdclient_signal == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} hears no broadcast. Run bdclient doctor there."
      - alert: BdiskLossHigh
        expr: >-
          rate(bdclient_packets_lost_total[5m])
          / (rate(bdclient_packets_lost_total[5m]) + rate(bdclient_packets_received_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} loses over 5% of the packets. Mend the link, or raise --expect-loss."
      - alert: BdiskWaitHigh
        expr: >-
          sum without (result) (rate(bdclient_wait_seconds_sum[30m]))
          / sum without (result) (rate(bdclient_wait_seconds_count[30m])) > 120
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Requests to {{ $labels.instance }} wait over two minutes on average."
      - alert: BdiskClientBehind
        expr: >-
          bdclient_directory_version < on (broadcast) group_left max by (broadcast) (bdserve_directory_version offset 10m)
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lacks a directory that went on air over ten minutes ago."
      - alert: BdiskDiskErrors
        expr: >-
          increase(bdclient_disk_errors_total[10m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk."
      - alert: BdiskUpdateFailed
        expr: >-
          increase(bdserve_updates_total{result="failed"}[10m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not publish a change. Its log says why."
