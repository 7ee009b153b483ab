# A demonstration federation on mutual TLS: `docker compose up`. See docs/deployment.md.
# The analyst submits a plan, which waits for a person at each site. In another terminal:
#
#   docker compose exec north fedlogit status /srv/fedlogit/north/home
#   docker compose exec north fedlogit approve /srv/fedlogit/north/home mi --by "Your name"
#   docker compose exec river fedlogit approve /srv/fedlogit/river/home mi --by "Your name"
#   docker compose exec city fedlogit approve /srv/fedlogit/city/home mi --by "Your name"

x-fedlogit: &fedlogit
  build: .
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-party: &party
  <<: *fedlogit
  restart: unless-stopped
  depends_on:
    broker: {condition: service_healthy}

x-health: &health
  interval: 10s
  timeout: 10s
  retries: 6
  start_period: 60s

services:
  # Stands in for the people who carry the enrolment files, so it alone sees every volume.
  setup:
    <<: *fedlogit
    command: [sh, /opt/fedlogit/bin/compose-setup.sh, /srv/fedlogit, "amqps://broker:5671"]
    network_mode: none
    volumes:
      - broker:/srv/fedlogit/broker
      - coordinator:/srv/fedlogit/coordinator
      - north:/srv/fedlogit/north
      - river:/srv/fedlogit/river
      - city:/srv/fedlogit/city
      - analyst:/srv/fedlogit/analyst

  broker:
    image: rabbitmq:4.2.5
    # RabbitMQ files its data under the host name.
    hostname: broker
    user: "999:999"
    restart: unless-stopped
    depends_on:
      setup: {condition: service_completed_successfully}
    environment:
      RABBITMQ_CONFIG_FILE: /srv/fedlogit/broker/rabbitmq.conf
      RABBITMQ_ENABLED_PLUGINS_FILE: /srv/fedlogit/broker/enabled_plugins
    volumes:
      - broker:/srv/fedlogit/broker:ro
      - queues:/var/lib/rabbitmq
    healthcheck:
      <<: *health
      test: [CMD, rabbitmq-diagnostics, --quiet, check_port_listener, "5671"]

  coordinator:
    <<: *party
    command: [fedlogit, coordinator, /srv/fedlogit/coordinator/home]
    volumes: ["coordinator:/srv/fedlogit/coordinator"]
    healthcheck:
      <<: *health
      test: [CMD, fedlogit, health, /srv/fedlogit/coordinator/home]

  north:
    <<: *party
    command: [fedlogit, worker, /srv/fedlogit/north/home, --data, /srv/fedlogit/north/data.csv]
    volumes: ["north:/srv/fedlogit/north"]
    healthcheck:
      <<: *health
      test: [CMD, fedlogit, health, /srv/fedlogit/north/home]

  river:
    <<: *party
    command: [fedlogit, worker, /srv/fedlogit/river/home, --data, /srv/fedlogit/river/data.csv]
    volumes: ["river:/srv/fedlogit/river"]
    healthcheck:
      <<: *health
      test: [CMD, fedlogit, health, /srv/fedlogit/river/home]

  city:
    <<: *party
    command: [fedlogit, worker, /srv/fedlogit/city/home, --data, /srv/fedlogit/city/data.csv]
    volumes: ["city:/srv/fedlogit/city"]
    healthcheck:
      <<: *health
      test: [CMD, fedlogit, health, /srv/fedlogit/city/home]

  # The analyst. On a second `up` the plan is unchanged, so its results are printed at once.
  result:
    <<: *fedlogit
    command:
      - sh
      - -c
      - >-
        fedlogit submit /srv/fedlogit/analyst/home /srv/fedlogit/analyst/plan.toml;
        fedlogit result /srv/fedlogit/analyst/home mi --wait 86400
    depends_on:
      coordinator: {condition: service_healthy}
    volumes: ["analyst:/srv/fedlogit/analyst"]

volumes:
  broker:
  queues:
  coordinator:
  north:
  river:
  city:
  analyst:
