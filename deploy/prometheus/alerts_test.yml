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

  - name: a stuck service pages once, and not for a short stall
    interval: 1m
    input_series:
      - series: 'up{job="safemargin-serve", instance="a"}'
        values: 1x20
      - series: 'safemargin_ready{job="safemargin-serve", instance="a"}'
        values: 1 0 1 1 0x6 1x9
      - series: 'safemargin_stuck_seconds{job="safemargin-serve", instance="a", doing="writing"}'
        values: 0 40 0 0 30+60x6 0x9
    alert_rule_test:
      - {alertname: SafemarginStuck, eval_time: 1m}
      - alertname: SafemarginStuck
        eval_time: 6m
        exp_alerts: &stuck
          - exp_labels: {severity: page, job: safemargin-serve, instance: a}
            exp_annotations: {summary: "safemargin-serve is running, but its work does not get done."}
      - {alertname: SafemarginDown, eval_time: 8m}
      - {alertname: SafemarginStuck, eval_time: 12m}

  - name: so does one that takes itself for ready
    interval: 1m
    input_series:
      - series: 'safemargin_consumer_lag{job="safemargin-serve", instance="a"}'
        values: 3x20
      - series: 'safemargin_cdms_total{job="safemargin-serve", instance="a"}'
        values: 0 0 0+10x8 80x10
    alert_rule_test:
      - {alertname: SafemarginStuck, eval_time: 1m}
      - {alertname: SafemarginStuck, eval_time: 10m}
      - {alertname: SafemarginStuck, eval_time: 16m, exp_alerts: *stuck}

  - name: a loss pages for an hour, if it came before the first scrape and over a restart too
    interval: 1m
    input_series:
      - series: 'safemargin_last_loss_time_seconds{topic="cdm", cause="retention"}'
        values: _x10 590x5 0x70
      - series: 'safemargin_last_loss_time_seconds{topic="cdm", cause="deletion"}'
        values: 0x85
    alert_rule_test:
      - {alertname: SafemarginRecordsLost, eval_time: 5m}
      - alertname: SafemarginRecordsLost
        eval_time: 10m
        exp_alerts: &lost
          - exp_labels: {severity: page, topic: cdm, cause: retention}
            exp_annotations: {summary: "Records of cdm were lost to retention."}
      - {alertname: SafemarginRecordsLost, eval_time: 60m, exp_alerts: *lost}
      - {alertname: SafemarginRecordsLost, eval_time: 75m}

  - interval: 1m
    input_series:
      - series: 'safemargin_kafka_faults_total{job="safemargin-track"}'
        values: 0 2x40 2+1x20
    alert_rule_test:
      - {alertname: SafemarginReconnecting, eval_time: 30m}
      - alertname: SafemarginReconnecting
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: ticket, job: safemargin-track}
            exp_annotations: {summary: "safemargin-track keeps having to reconnect to Kafka."}

  - name: a login page, or a repeated private result, is no news
    interval: 5m
    input_series:
      - series: 'safemargin_assessments_total{mode="centralized"}'
        values: 0+10x12 120x130
      - series: 'safemargin_assessments_total{mode="private"}'
        values: 0+1x142
      - series: 'safemargin_cdms_total'
        values: 0+10x142
    alert_rule_test:
      - {alertname: SafemarginFeedSilent, eval_time: 9h}
      - alertname: SafemarginFeedSilent
        eval_time: 10h30m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "No CDM has been assessed for 9 hours."}

  - name: a feed that has left the DNS is down, and one with a new address is not
    interval: 1m
    input_series:
      - series: 'up{job="safemargin-serve"}'
        values: 1x30
      - series: 'up{job="safemargin-feed", instance="a"}'
        values: 1x5 stale
      - series: 'up{job="safemargin-feed", instance="b"}'
        values: _x6 1x10 stale
    alert_rule_test:
      - {alertname: SafemarginDown, eval_time: 15m}
      - alertname: SafemarginDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: page, job: safemargin-feed}
            exp_annotations: {summary: "safemargin-feed is down or cannot reach Kafka."}

  - interval: 1m
    input_series:
      - series: 'safemargin_feed_last_success_timestamp_seconds{provider="space-track"}'
        values: 0+60x20 1200x60
      - series: 'safemargin_feed_interval_seconds{provider="space-track"}'
        values: 60x80
      - series: 'safemargin_feed_errors_total{provider="folder", cause="file"}'
        values: 0x10 1x70
    alert_rule_test:
      - {alertname: SafemarginFeedOverdue, eval_time: 55m}
      - alertname: SafemarginFeedOverdue
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: page, provider: space-track}
            exp_annotations: {summary: "The space-track feed has had no good poll for too long."}
      - {alertname: SafemarginFeedFileSkipped, eval_time: 9m}
      - alertname: SafemarginFeedFileSkipped
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: ticket, provider: folder, cause: file}
            exp_annotations: {summary: "A file in the feed's folder could not be read, in whole or in part."}

  - interval: 1m
    input_series:
      - series: 'safemargin_agent_bad_files'
        values: 0 1 0 1x20
      - series: 'safemargin_agent_sealed_answers_total{outcome="given"}'
        values: 0+5x23
      - series: 'safemargin_agent_sealed_answers_total{outcome="withheld"}'
        values: 0x10 3x13
    alert_rule_test:
      - {alertname: SafemarginAgentFileUnread, eval_time: 8m}
      - alertname: SafemarginAgentFileUnread
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "An agent cannot read a file of its data folder."}
      - {alertname: SafemarginSealedCapReached, eval_time: 8m}
      - alertname: SafemarginSealedCapReached
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: ticket, outcome: withheld}
            exp_annotations: {summary: "An agent withholds sealed answers, so they are unknown."}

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
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "A concern is less than 24 hours from its TCA."}

  - interval: 1m
    input_series:
      - series: 'safemargin_receiver_unsent{receiver="webhook"}'
        values: 0 1 0 2x20
    alert_rule_test:
      - {alertname: SafemarginWebhookFailing, eval_time: 8m}
      - alertname: SafemarginWebhookFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: page, receiver: webhook}
            exp_annotations: {summary: "Posts are not reaching the receiver webhook."}

  - interval: 1m
    input_series:
      - series: 'safemargin_earth_orientation_expiry_timestamp_seconds'
        values: 864600x20
    alert_rule_test:
      - {alertname: SafemarginEarthOrientationExpiring, eval_time: 5m}
      - alertname: SafemarginEarthOrientationExpiring
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "An agent's Earth-orientation table ends soon."}

  - interval: 1m
    input_series:
      - series: 'safemargin_database_failing{instance="one"}'
        values: 1x20
      - series: 'safemargin_database_failing{instance="two"}'
        values: 0x10 1x10
    alert_rule_test:
      - {alertname: SafemarginDatabaseFailing, eval_time: 9m}
      - alertname: SafemarginDatabaseFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "No tracker can use its database."}

  - interval: 1m
    input_series:
      - series: 'safemargin_registry_refused'
        values: 0 1 0 1x20
    alert_rule_test:
      - {alertname: SafemarginRegistryRefused, eval_time: 6m}
      - alertname: SafemarginRegistryRefused
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "The registry or the key file was refused, so a restart would fail."}

  - interval: 1m
    input_series:
      - series: 'safemargin_unacknowledged_acts'
        values: 1x10 0 1x40
    alert_rule_test:
      - {alertname: SafemarginActUnacknowledged, eval_time: 35m}
      - alertname: SafemarginActUnacknowledged
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "A pass needs action, and nobody has acknowledged it."}

  # A feed that polls well and finds nothing is no fault.
  - interval: 1m
    input_series:
      - series: 'safemargin_assessments_total{mode="centralized"}'
        values: 5x660
      - series: 'safemargin_silence_explained'
        values: 1x660
    alert_rule_test:
      - {alertname: SafemarginFeedSilent, eval_time: 10h}
