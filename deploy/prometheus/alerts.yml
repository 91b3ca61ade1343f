# What to do for each is in docs/operations.md.
groups:
  - name: safemargin
    rules:
      - alert: SafemarginDown
        expr: >-
          up{job=~"safemargin-.+"} == 0
          or (safemargin_ready == 0 unless on (job, instance) safemargin_stuck_seconds > 120)
          or absent(up{job="safemargin-serve"})
          or (max by (job) (max_over_time(up{job="safemargin-feed"}[1d])) unless on (job) up)
        for: 2m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.job }} is down or cannot reach Kafka."}

      - alert: SafemarginStuck
        # The second half does not trust the process to know.
        expr: >-
          max by (job, instance) (
            safemargin_stuck_seconds > 120
            or (
              min_over_time(safemargin_consumer_lag[5m]) > 0
              and safemargin_consumer_lag offset 5m > 0
              and increase(safemargin_cdms_total[5m]) == 0
            )
          )
        labels: {severity: page}
        annotations: {summary: "{{ $labels.job }} is running, but its work does not get done."}

      - alert: SafemarginDatabaseFailing
        expr: min(safemargin_database_failing) == 1
        for: 2m
        labels: {severity: page}
        annotations: {summary: No tracker can use its database.}

      - alert: SafemarginRecordsLost
        # By the time of the loss: a counter may have risen before its first scrape.
        expr: time() - max by (topic, cause) (max_over_time(safemargin_last_loss_time_seconds[1h]) > 0) < 3600
        labels: {severity: page}
        annotations: {summary: "Records of {{ $labels.topic }} were lost to {{ $labels.cause }}."}

      - alert: SafemarginReconnecting
        expr: increase(safemargin_kafka_faults_total[30m]) > 5
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.job }} keeps having to reconnect to Kafka."}

      - alert: SafemarginFeedSilent
        # Providers screen about every 8 hours. Shorten this if your feed is steadier.
        # Rejections do not count: a provider's login page is one. Nor do repeated private results.
        expr: >-
          sum(increase(safemargin_assessments_total{mode="centralized"}[9h])) == 0
          and sum(safemargin_assessments_total{mode="centralized"} offset 9h) >= 0
          unless on () max(safemargin_silence_explained) == 1
        for: 5m
        labels: {severity: page}
        annotations: {summary: No CDM has been assessed for 9 hours.}

      - alert: SafemarginFeedOverdue
        expr: time() - safemargin_feed_last_success_timestamp_seconds > safemargin_feed_interval_seconds + 1800
        for: 10m
        labels: {severity: page}
        annotations: {summary: "The {{ $labels.provider }} feed has had no good poll for too long."}

      - alert: SafemarginFeedFileSkipped
        expr: increase(safemargin_feed_errors_total{cause="file"}[15m]) > 0
        labels: {severity: ticket}
        annotations: {summary: "A file in the feed's folder could not be read, in whole or in part."}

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

      - alert: SafemarginRegistryRefused
        expr: safemargin_registry_refused == 1
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "The registry or the key file was refused, so a restart would fail."}

      - alert: SafemarginAgentFileUnread
        expr: safemargin_agent_bad_files > 0
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: An agent cannot read a file of its data folder.}

      - alert: SafemarginEarthOrientationExpiring
        expr: safemargin_earth_orientation_expiry_timestamp_seconds - time() < 10 * 86400
        labels: {severity: ticket}
        annotations: {summary: "An agent's Earth-orientation table ends soon."}

      - alert: SafemarginSealedCapReached
        expr: increase(safemargin_agent_sealed_answers_total{outcome="withheld"}[30m]) > 0
        labels: {severity: ticket}
        annotations: {summary: "An agent withholds sealed answers, so they are unknown."}

      - alert: SafemarginActUnacknowledged
        expr: max(safemargin_unacknowledged_acts) > 0
        for: 30m
        labels: {severity: page}
        annotations: {summary: "A pass needs action, and nobody has acknowledged it."}

      - alert: SafemarginConcernNearTca
        # Most concerns need no action, so this wakes nobody.
        expr: min(safemargin_next_concern_seconds) < 24 * 3600
        labels: {severity: ticket}
        annotations: {summary: A concern is less than 24 hours from its TCA.}

      - alert: SafemarginWebhookFailing
        expr: max by (receiver) (safemargin_receiver_unsent) > 0
        for: 10m
        labels: {severity: page}
        annotations: {summary: "Posts are not reaching the receiver {{ $labels.receiver }}."}
