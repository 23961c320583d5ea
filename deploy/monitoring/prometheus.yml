# Scrapes a server and its clients. On other hosts, start them with --metrics 0.0.0.0:PORT.
# One Prometheus may watch several broadcasts: give the targets of each a `broadcast` label of their own.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: bdserve
    static_configs:
      - targets: ["127.0.0.1:9470"]
        labels: {broadcast: main}
  - job_name: bdclient
    static_configs:
      - targets: ["127.0.0.1:9471"]
        labels: {broadcast: main}
