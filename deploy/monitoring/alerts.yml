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
      - alert: BdiskDriveAbsent
        expr: >-
          bdserve_absent_drives > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} airs the last files of a drive that is absent. Its status names the drive."
      - alert: BdiskClientDown
        expr: >-
          up{job="bdclient"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer: bdclient or its host is down."
      - alert: BdiskServerDown
        expr: >-
          up{job="bdserve"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer: bdserve or its host is down."
      - alert: BdiskSendErrors
        expr: >-
          increase(bdserve_send_errors_total[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot send its packets. Its log says why."
      - alert: BdiskLinkFault
        expr: >-
          bdserve_link_fault == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The link of {{ $labels.instance }} is down or slower than --rate. Its status page says which."
      - alert: BdiskSocketDrops
        expr: >-
          increase(bdclient_socket_drops_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot keep up with the packets. Raise net.core.rmem_max, or lower --rate."
