# promtool test rules alerts_test.yml
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - series: 'up{job="safemargin-serve"}'
        values: 1x5 0x5 1x10
      - series: 'safemargin_ready{job="safemargin-track"}'
        values: 1x14 0x6
    alert_rule_test:
      - {alertname: SafemarginDown, eval_time: 7m}
      - alertname: SafemarginDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: page, job: safemargin-serve}
            exp_annotations: {summary: "safemargin-serve is down or cannot reach Kafka."}
      - alertname: SafemarginDown
        eval_time: 19m
        exp_alerts:
          - exp_labels: {severity: page, job: safemargin-track}
            exp_annotations: {summary: "safemargin-track is down or cannot reach Kafka."}

  - interval: 5m
    input_series:
      - series: 'safemargin_cdms_total'
        values: 0+10x12 120x130
    alert_rule_test:
      - {alertname: SafemarginFeedSilent, eval_time: 9h}
      - alertname: SafemarginFeedSilent
        eval_time: 10h30m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "No CDM has arrived for 9 hours."}

  - interval: 1m
    input_series:
      - series: 'safemargin_consumer_lag'
        values: 50000-2000x20 10000+500x20
    alert_rule_test:
      - {alertname: SafemarginLagGrowing, eval_time: 19m}
      - alertname: SafemarginLagGrowing
        eval_time: 39m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "CDMs arrive faster than they are assessed."}

  - interval: 1m
    input_series:
      - series: 'safemargin_rejections_total{cause="bad_unit"}'
        values: 0x10 1+1x5 6x30
    alert_rule_test:
      - {alertname: SafemarginRejectionsRising, eval_time: 9m}
      - alertname: SafemarginRejectionsRising
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: ticket, cause: bad_unit}
            exp_annotations: {summary: "CDMs are being rejected as bad_unit, and go unassessed."}
      - {alertname: SafemarginRejectionsRising, eval_time: 45m}

  - interval: 1m
    input_series:
      - series: 'safemargin_private_sessions_total{outcome="completed"}'
        values: 0+10x30 300x30
      - series: 'safemargin_private_sessions_total{outcome="timeout"}'
        values: 0+1x61
    alert_rule_test:
      - {alertname: SafemarginSessionsFailing, eval_time: 30m}
      - alertname: SafemarginSessionsFailing
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "Over a fifth of the private sessions fail."}

  - interval: 1m
    input_series:
      - series: 'safemargin_next_concern_seconds'
        values: Inf Inf 86700-60x10
    alert_rule_test:
      - {alertname: SafemarginConcernNearTca, eval_time: 1m}
      - {alertname: SafemarginConcernNearTca, eval_time: 5m}
      - alertname: SafemarginConcernNearTca
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "A concern is less than 24 hours from its TCA."}

  - interval: 1m
    input_series:
      - series: 'safemargin_webhook_unsent'
        values: 0 1 0 2x20
    alert_rule_test:
      - {alertname: SafemarginWebhookFailing, eval_time: 8m}
      - alertname: SafemarginWebhookFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "Changes of level are not reaching the webhook."}
