# A portfolio on one machine: PostgreSQL, Redis, two API replicas and two workers.
# Put the three secrets, and any settings, in .env first; docs/operate/deployment.md shows how.
name: zoneflow

x-zoneflow: &zoneflow
  build:
    context: .
    args:
      EXTRAS: postgres,fleet,oidc
  restart: unless-stopped
  init: true
  # Without this, Compose reads .env only to fill in this file.
  env_file: .env
  # Longer than the hard limit of a run, so that the runs in hand can end.
  stop_grace_period: 90s
  volumes:
    - solver-cache:/data
  depends_on:
    postgres:
      condition: service_healthy
    redis:
      condition: service_started

x-environment: &environment
  ZONEFLOW_DATABASE_URL: postgresql://zoneflow:${POSTGRES_PASSWORD:?Set it in .env}@postgres/zoneflow
  ZONEFLOW_BROKER_URL: redis://:${REDIS_PASSWORD:?Set it in .env}@redis:6379/0

x-timing: &timing
  interval: 10s
  timeout: 10s
  retries: 3

services:
  api:
    <<: *zoneflow
    deploy:
      replicas: 2
    environment:
      <<: *environment
      ZONEFLOW_ADMIN_KEY: ${ZONEFLOW_ADMIN_KEY:?Set it in .env}
    ports:
      # One for each replica, for a TLS proxy on this machine to share requests between.
      - 127.0.0.1:8000-8001:8000
    healthcheck:
      <<: *timing
      start_period: 180s
      test:
        - CMD
        - python
        - -c
        - import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000, timeout=8); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)

  worker:
    <<: *zoneflow
    deploy:
      replicas: 2
    environment:
      <<: *environment
      ZONEFLOW_ADMIN_KEY: "" # A worker has no use for it.
    command: [zoneflow, worker, --concurrency, "2", --metrics-host, 0.0.0.0, --metrics-port, "9100"]
    healthcheck:
      <<: *timing
      start_period: 180s
      test:
        - CMD
        - python
        - -c
        - import http.client as h; c = h.HTTPConnection('127.0.0.1', 9100, timeout=8); c.request('GET', '/metrics'); raise SystemExit(c.getresponse().status != 200)

  postgres:
    image: postgres:15
    restart: unless-stopped
    command: [postgres, -c, max_connections=200]
    shm_size: 256mb
    environment:
      POSTGRES_USER: zoneflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set it in .env}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      <<: *timing
      start_period: 60s
      # Over TCP, since the server that sets up a new volume listens only on its socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, zoneflow]

  redis:
    image: redis:7
    restart: unless-stopped
    # It holds nothing that the database cannot give again, so nothing is saved.
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?Set it in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?Set it in .env}
    healthcheck:
      <<: *timing
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]

volumes:
  database:
  solver-cache:
