# A fleet to try on one machine: docker compose --file deploy/compose.yaml up --build
# It has no real passwords, so its ports are open only to this machine.
name: pgflush

x-pgflush: &pgflush
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  environment:
    PGFLUSH_CONFIG: /etc/pgflush/pgflush.toml
    KAFKA_BROKERS: kafka:19092
    DATABASE_URL: postgres://postgres:postgres@postgres/app
    REDIS_URL: redis://redis
    GATEWAY_TOKEN: only-for-trying-it
  volumes:
    - ./kubernetes/example/pgflush.toml:/etc/pgflush/pgflush.toml:ro
  depends_on:
    topics: { condition: service_completed_successfully }
    postgres: { condition: service_healthy }
  read_only: true
  cap_drop: [ALL]
  mem_limit: 256m
  stop_grace_period: 30s
  restart: unless-stopped

services:
  worker:
    <<: *pgflush
    command: [run, "--metrics-listen=0.0.0.0:9464"]
    deploy:
      replicas: 2

  gateway:
    <<: *pgflush
    command: [serve, "--listen=0.0.0.0:8080", "--metrics-listen=0.0.0.0:9464"]
    ports: ["127.0.0.1:8080:8080"]
    mem_limit: 384m

  redis:
    image: redis:8.2
    # Only a cache: nothing is saved, and old rows make room.
    command: [redis-server, --save, "", --maxmemory, 256mb, --maxmemory-policy, allkeys-lru]

  kafka:
    image: &kafka apache/kafka:4.1.0
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 10s
      timeout: 20s
      retries: 12

  topics:
    image: *kafka
    entrypoint: [/opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092"]
    command: [--create, --if-not-exists, --topic, profiles, --partitions, "8"]
    depends_on:
      kafka: { condition: service_healthy }

  postgres:
    image: postgres:18
    ports: ["127.0.0.1:5432:5432"]
    environment:
      POSTGRES_DB: app
      POSTGRES_PASSWORD: postgres
    volumes:
      - ./compose/tables.sql:/docker-entrypoint-initdb.d/tables.sql:ro
    healthcheck:
      # Over TCP: while the image runs its first scripts, only the socket answers.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, postgres]
      interval: 2s
      retries: 30

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/pgflush.json
    volumes:
      - ./compose/datasources.yaml:/etc/grafana/provisioning/datasources/pgflush.yaml:ro
      - ./compose/dashboards.yaml:/etc/grafana/provisioning/dashboards/pgflush.yaml:ro
      - ./grafana:/etc/grafana/dashboards:ro
