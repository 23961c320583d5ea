# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'bdclient_signal{instance="bad"}', values: '1 0x60'}
      - {series: 'bdclient_signal{instance="blip"}', values: '1x38 0 0 1x20'}
    alert_rule_test:
      - alertname: BdiskSignalLost
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: "bad hears no broadcast. Run bdclient doctor there."
  - interval: 1m
    input_series:
      - {series: 'bdclient_packets_lost_total{instance="bad"}', values: '0+100x60'}
      - {series: 'bdclient_packets_received_total{instance="bad"}', values: '0+900x60'}
      - {series: 'bdclient_packets_lost_total{instance="good"}', values: '0+10x60'}
      - {series: 'bdclient_packets_received_total{instance="good"}', values: '0+990x60'}
    alert_rule_test:
      - alertname: BdiskLossHigh
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: "bad loses over 5% of the packets. Mend the link, or raise --expect-loss."
  - interval: 1m
    input_series:
      - {series: 'bdclient_wait_seconds_sum{instance="bad",result="miss"}', values: '0+300x60'}
      - {series: 'bdclient_wait_seconds_count{instance="bad",result="miss"}', values: '0+1x60'}
      - {series: 'bdclient_wait_seconds_sum{instance="good",result="miss"}', values: '0+300x60'}
      - {series: 'bdclient_wait_seconds_count{instance="good",result="miss"}', values: '0+1x60'}
      - {series: 'bdclient_wait_seconds_count{instance="good",result="hit"}', values: '0+9x60'}
    alert_rule_test:
      - alertname: BdiskWaitHigh
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: "Requests to bad wait over two minutes on average."
  - interval: 1m
    input_series:
      - {series: 'bdserve_directory_version{instance="server",broadcast="main"}', values: '100+1x60'}
      - {series: 'bdclient_directory_version{instance="bad",broadcast="main"}', values: '100x60'}
      - {series: 'bdclient_directory_version{instance="close",broadcast="main"}', values: '99+1x60'}
    alert_rule_test:
      - alertname: BdiskClientBehind
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, broadcast: main}
            exp_annotations:
              summary: "bad lacks a directory that went on air over ten minutes ago."
  - interval: 1m
    input_series:
      - {series: 'bdclient_disk_errors_total{instance="bad"}', values: '0+1x60'}
      - {series: 'bdclient_disk_errors_total{instance="mended"}', values: '5x60'}
    alert_rule_test:
      - alertname: BdiskDiskErrors
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: "bad cannot write to its disk."
  - interval: 1m
    input_series:
      - {series: 'bdserve_updates_total{instance="bad",result="failed"}', values: '0+1x60'}
      - {series: 'bdserve_updates_total{instance="good",result="published"}', values: '0+1x60'}
    alert_rule_test:
      - alertname: BdiskUpdateFailed
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, result: failed}
            exp_annotations:
              summary: "bad could not publish a change. Its log says why."
  - interval: 1m
    input_series:
      - {series: 'bdserve_absent_drives{instance="bad"}', values: '0 1x60'}
      - {series: 'bdserve_absent_drives{instance="good"}', values: '0x60'}
    alert_rule_test:
      - alertname: BdiskDriveAbsent
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: "bad airs the last files of a drive that is absent. Its status names the drive."
  - interval: 1m
    input_series:
      - {series: 'up{job="bdclient",instance="bad"}', values: '1 0x60'}
      - {series: 'up{job="bdclient",instance="restarted"}', values: '1x39 0 1x20'}
      - {series: 'up{job="node",instance="other"}', values: '0x60'}
    alert_rule_test:
      - alertname: BdiskClientDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, job: bdclient}
            exp_annotations:
              summary: "bad does not answer: bdclient or its host is down."
  - interval: 1m
    input_series:
      - {series: 'up{job="bdserve",instance="bad"}', values: '1 0x60'}
      - {series: 'up{job="bdserve",instance="good"}', values: '1x60'}
    alert_rule_test:
      - alertname: BdiskServerDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, job: bdserve}
            exp_annotations:
              summary: "bad does not answer: bdserve or its host is down."
  - interval: 1m
    input_series:
      - {series: 'bdserve_send_errors_total{instance="bad"}', values: '0+500x60'}
      - {series: 'bdserve_send_errors_total{instance="blip"}', values: '0x38 7x21'}
    alert_rule_test:
      - alertname: BdiskSendErrors
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: "bad cannot send its packets. Its log says why."
  - interval: 1m
    input_series:
      - {series: 'bdserve_link_fault{instance="bad"}', values: '0 1x60'}
      - {series: 'bdserve_link_fault{instance="blip"}', values: '0x39 1 0x20'}
    alert_rule_test:
      - alertname: BdiskLinkFault
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: "The link of bad is down or slower than --rate. Its status page says which."
  - interval: 1m
    input_series:
      - {series: 'bdclient_socket_drops_total{instance="bad"}', values: '0+90x60'}
      - {series: 'bdclient_socket_drops_total{instance="blip"}', values: '0x30 90x30'}
    alert_rule_test:
      - alertname: BdiskSocketDrops
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: "bad cannot keep up with the packets. Raise net.core.rmem_max, or lower --rate."
