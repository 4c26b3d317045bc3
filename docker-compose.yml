# See docs/reference/commands.md. Nothing here has a password, so publish ports on loopback only.
name: sketchpipe

x-sketchpipe: &sketchpipe
  build:
    context: .
    dockerfile: docker/Dockerfile
  environment:
    SKETCHPIPE_CONFIG: /etc/sketchpipe/sketchpipe.toml
    SKETCHPIPE_BROKERS: kafka:19092
    SKETCHPIPE_REDIS_URL: redis://redis:6379/0
    SKETCHPIPE_URL: http://api:8080
    # Containers see every core, and their BLAS threads would fight over them.
    OPENBLAS_NUM_THREADS: "1"
  volumes:
    - ./docker/sketchpipe.toml:/etc/sketchpipe/sketchpipe.toml:ro
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
    environment:
      CLUSTER_ID: c2tldGNocGlwZS1rYWZrYQ
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: CONTAINERS://0.0.0.0:19092,HOST://0.0.0.0:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: CONTAINERS://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTAINERS:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: CONTAINERS
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "4"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
    ports:
      - 127.0.0.1:9092:9092
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      # Kafka's own tools would start a JVM for every check.
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/19092"]
      interval: 5s
      timeout: 5s
      start_period: 2m
    stop_grace_period: 30s

  redis:
    image: redis:8.2.2-alpine
    restart: unless-stopped
    command: >-
      redis-server --bind 0.0.0.0 --port 6379 --protected-mode no --dir /data
      --appendonly yes --maxmemory-policy noeviction --rdbcompression no
    volumes:
      - redis:/data
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 5s
      timeout: 5s
      start_period: 1m

  # No published port and no container name, so that --scale works.
  worker:
    <<: *sketchpipe
    restart: unless-stopped
    command: [worker, --http, "0.0.0.0:6066", --allow-unauthenticated]
    depends_on:
      kafka: { condition: service_healthy }
      redis: { condition: service_healthy }
    # Time for the last checkpoint.
    stop_grace_period: 30s

  api:
    image: nginxinc/nginx-unprivileged:1.28.0-alpine
    restart: unless-stopped
    ports:
      - 127.0.0.1:6066:8080
    volumes:
      - ./docker/nginx.conf:/etc/nginx/conf.d/default.conf:ro
    depends_on:
      worker: { condition: service_healthy }
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8080/readyz"]
      interval: 5s
      timeout: 5s
      start_period: 30s

  load:
    <<: *sketchpipe
    profiles: [load]
    command: [load, --shape, web-log, --duration, 10s, --rate, "5000"]
    depends_on:
      api: { condition: service_healthy }
    healthcheck:
      disable: true

  prometheus:
    image: prom/prometheus:v3.5.0
    profiles: [monitoring]
    restart: unless-stopped
    volumes:
      - ./docker/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./docker/rules.yml:/etc/prometheus/rules.yml:ro
      - prometheus:/prometheus
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 5s
      timeout: 5s
      start_period: 1m

  grafana:
    image: grafana/grafana:12.1.1
    profiles: [monitoring]
    restart: unless-stopped
    environment:
      # Anyone may look, and nobody can log in with the default password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/sketchpipe.json
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./docker/grafana/datasource.yml:/etc/grafana/provisioning/datasources/sketchpipe.yml:ro
      - ./docker/grafana/provider.yml:/etc/grafana/provisioning/dashboards/sketchpipe.yml:ro
      - ./docker/grafana/dashboard.json:/etc/grafana/dashboards/sketchpipe.json:ro
    depends_on:
      prometheus: { condition: service_healthy }
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 5s
      timeout: 5s
      start_period: 1m

volumes:
  kafka:
  redis:
  prometheus:
