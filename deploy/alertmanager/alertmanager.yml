# The trackers send conjunctions and their own faults here, and Prometheus sends its alerts.
# As it stands, this file only shows them at http://127.0.0.1:9093. To be woken, give the receiver
# `pager` a configuration, such as pagerduty_configs, opsgenie_configs or email_configs.
route:
  receiver: daytime
  group_by: [alertname]
  routes:
    - receiver: pager
      matchers: ['severity =~ "critical|page"']
      group_by: ["..."] # Each pass is an incident of its own, which is acknowledged alone.
      group_wait: 10s
      group_interval: 1m
      repeat_interval: 1h

receivers:
  - name: pager
  - name: daytime
