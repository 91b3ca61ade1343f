global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

alerting:
  alertmanagers: [{static_configs: [{targets: ["alertmanager:9093"]}]}]

scrape_configs:
  - job_name: safemargin-serve
    static_configs: [{targets: ["serve:9464"]}]
  - job_name: safemargin-track
    static_configs: [{targets: ["track:8080", "track-2:8080"]}]
  # These are found by DNS, so that a profile that is not in use does not count as down.
  - job_name: safemargin-agent
    dns_sd_configs: [{names: [alpha, beta, gamma], type: A, port: 9464}]
  - job_name: safemargin-feed
    dns_sd_configs: [{names: [space-track], type: A, port: 9464}]
