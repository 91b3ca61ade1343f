# safemargin on one machine. docs/compose.md has the steps; your settings go in a file named .env.
#   docker compose --profile space-track up --build   your own CDMs, at http://127.0.0.1:8080
#   docker compose --profile demo up --build          made-up CDMs, at http://127.0.0.1:8090

x-safemargin: &safemargin
  build:
    context: .
    dockerfile: deploy/Dockerfile
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  init: true
  restart: unless-stopped
  stop_grace_period: 45s
  environment: &settings # Put the thresholds here, so that the trackers use the service's.
    SAFEMARGIN_BOOTSTRAP: kafka:19092
    SAFEMARGIN_LOG_FORMAT: json
    SAFEMARGIN_HBR: ${SAFEMARGIN_HBR:-}
  depends_on:
    kafka: {condition: service_healthy}
  healthcheck: &ready
    test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:9464/readyz')"]
    interval: 10s
    timeout: 5s
    start_period: 60s

x-tracker: &tracker
  <<: *safemargin
  command: [track]
  depends_on: {} # A tracker must start without Kafka or PostgreSQL, to page that they are down.
  volumes: ["users:/users", "tracker:/tracker"]
  environment:
    <<: *settings
    SAFEMARGIN_DATABASE: postgresql://safemargin@postgres/safemargin
    XDG_DATA_HOME: /tracker # The trackers note here which faults they have posted.
    PGPASSWORD: ${POSTGRES_PASSWORD:-safemargin}
    SAFEMARGIN_ALERTMANAGER: http://alertmanager:9093
    SAFEMARGIN_BOARD_URL: ${SAFEMARGIN_BOARD_URL:-http://127.0.0.1:8080}
    SAFEMARGIN_NOTIFY: ${SAFEMARGIN_NOTIFY:-}
    SAFEMARGIN_WEBHOOK: ${SAFEMARGIN_WEBHOOK:-}
    SAFEMARGIN_HEARTBEAT: ${SAFEMARGIN_HEARTBEAT:-}
    SAFEMARGIN_USERS_FILE: ${SAFEMARGIN_USERS_FILE:-}
  healthcheck: &board-ready
    <<: *ready
    test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8080/readyz')"]

# The made-up parts have topics of their own and no receivers, so they can never page anyone.
x-demo: &demo
  <<: *safemargin
  profiles: [demo]
  environment: &demo-settings
    <<: *settings
    SAFEMARGIN_HBR: ""
    SAFEMARGIN_TOPIC_PREFIX: demo
  # One volume serves the demo. Real operators each keep their key and data to themselves.
  volumes: ["operators:/operators:ro"]
  depends_on:
    kafka: {condition: service_healthy}
    demo-keys: {condition: service_completed_successfully}

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 15s
      timeout: 15s
      start_period: 60s

  postgres: # Only the other containers can reach it.
    image: postgres:17.6
    restart: unless-stopped
    volumes: ["postgres:/var/lib/postgresql/data"]
    environment:
      POSTGRES_USER: safemargin
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-safemargin}
    healthcheck:
      test: [CMD, pg_isready, --username, safemargin]
      interval: 10s

  serve:
    <<: *safemargin
    command: [serve]
    ports: ["127.0.0.1:9464:9464"]

  track:
    <<: *tracker
    ports: ["127.0.0.1:8080:8080"]

  track-2:
    <<: *tracker
    ports: ["127.0.0.1:8081:8080"]

  space-track:
    <<: *safemargin
    profiles: [space-track]
    # Status 2 means a wrong password, and more tries could lock the account. So the container then
    # idles, which pages as a stopped feed. Any other end, and a reboot, start the feed again.
    entrypoint: [sh, -c]
    command:
      - |
        safemargin feed space-track --backlog-days 7 --metrics-port 9464
        [ $$? -ne 2 ] || exec sleep infinity
    environment:
      <<: *settings
      SAFEMARGIN_FEED_USER: ${SAFEMARGIN_FEED_USER:-}
      SAFEMARGIN_FEED_PASSWORD: ${SAFEMARGIN_FEED_PASSWORD:-}

  demo-keys: # It makes the keys and the registry at the first start, and then leaves them alone.
    <<: *demo
    command: [generate, --count, "0", --operators, /operators]
    volumes: ["operators:/operators"]
    restart: "no"
    depends_on: {}
    healthcheck: {disable: true}

  demo-serve:
    <<: *demo
    command: [serve, --registry, /operators/registry.toml, --key, /operators/service.key]

  demo-track:
    <<: *demo
    command: [track, --database, "sqlite:////tmp/demo.sqlite"]
    ports: ["127.0.0.1:8090:8080"]
    healthcheck: *board-ready

  alpha:
    <<: *demo
    command: >-
      agent --operator alpha --peer beta --peer gamma --key /operators/alpha.key
      --data /operators/alpha --registry /operators/registry.toml --metrics-port 9464

  beta:
    <<: *demo
    command: >-
      agent --operator beta --peer alpha --key /operators/beta.key --data /operators/beta
      --registry /operators/registry.toml --metrics-port 9464

  gamma: # This operator is sealed, so its agent keeps count of its answers.
    <<: *demo
    command: >-
      agent --operator gamma --peer alpha --key /operators/gamma.key --data /operators/gamma
      --registry /operators/registry.toml --metrics-port 9464
    environment:
      <<: *demo-settings
      SAFEMARGIN_SEALED_LEDGER: /ledger/gamma.answers
    volumes: ["operators:/operators:ro", "ledger:/ledger"]

  demo-feed: # It makes up CDMs and ephemerides every minute.
    <<: *demo
    entrypoint: [sh, -c]
    command:
      - |
        while true; do
          safemargin generate --count 10 --seed $$(date +%s) --operators /operators | safemargin publish -
          sleep 60
        done
    volumes: ["operators:/operators"]
    healthcheck: {disable: true}

  alertmanager:
    image: prom/alertmanager:v0.28.1
    restart: unless-stopped
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["./deploy/alertmanager:/etc/alertmanager:ro", "alertmanager:/alertmanager"]
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:9093/-/ready"]
      interval: 10s

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:9090/-/ready"]
      interval: 10s

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/safemargin.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on:
      prometheus: {condition: service_healthy}
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]
      interval: 10s

volumes:
  kafka:
  postgres:
  users:
  tracker:
  operators:
  ledger:
  alertmanager:
  prometheus:
  grafana:
