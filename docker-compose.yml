# Postgres with pg_cron, for development:
#
#   docker compose up --wait
#   export DATABASE_URL='postgres://postgres:postgres@127.0.0.1:5432/postgres?sslmode=disable'
services:
  postgres:
    build:
      context: .
      dockerfile_inline: |
        FROM postgres:18
        RUN apt-get update \
         && apt-get install -y --no-install-recommends postgresql-18-cron \
         && rm -rf /var/lib/apt/lists/* \
         && echo 'CREATE EXTENSION pg_cron;' > /docker-entrypoint-initdb.d/pg_cron.sql
    command: [postgres, -c, shared_preload_libraries=pg_cron, -c, max_connections=300]
    environment:
      POSTGRES_PASSWORD: postgres
    ports:
      - "127.0.0.1:5432:5432"
    healthcheck:
      # Over TCP, because the server that runs the init scripts has only a socket.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, postgres]
      interval: 1s
      timeout: 3s
      retries: 60
