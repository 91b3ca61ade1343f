# What to do for each is in docs/operations.md.
groups:
  - name: safemargin
    rules:
      - alert: SafemarginDown
        expr: >-
          up{job=~"safemargin-.+"} == 0
          or safemargin_ready == 0
          or absent(up{job="safemargin-serve"})
        for: 2m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.job }} is down or cannot reach Kafka."}

      - alert: SafemarginFeedSilent
        # Providers screen about every 8 hours. Shorten this if your feed is steadier.
        expr: sum(increase(safemargin_cdms_total[9h])) == 0 and sum(safemargin_cdms_total offset 9h) >= 0
        for: 5m
        labels: {severity: page}
        annotations: {summary: No CDM has arrived for 9 hours.}

      - alert: SafemarginLagGrowing
        expr: sum(safemargin_consumer_lag) > 1000 and sum(deriv(safemargin_consumer_lag[5m])) > 0
        for: 10m
        labels: {severity: page}
        annotations: {summary: CDMs arrive faster than they are assessed.}

      - alert: SafemarginRejectionsRising
        expr: sum by (cause) (increase(safemargin_rejections_total[15m])) > 0
        for: 1m
        labels: {severity: ticket}
        annotations: {summary: "CDMs are being rejected as {{ $labels.cause }}, and go unassessed."}

      - alert: SafemarginSessionsFailing
        expr: >-
          sum(increase(safemargin_private_sessions_total{outcome!="completed"}[30m]))
          / sum(increase(safemargin_private_sessions_total[30m])) > 0.2
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: Over a fifth of the private sessions fail.}

      - alert: SafemarginConcernNearTca
        expr: min(safemargin_next_concern_seconds) < 24 * 3600
        labels: {severity: page}
        annotations: {summary: A concern is less than 24 hours from its TCA.}

      - alert: SafemarginWebhookFailing
        expr: sum(safemargin_webhook_unsent) > 0
        for: 10m
        labels: {severity: page}
        annotations: {summary: Changes of level are not reaching the webhook.}
