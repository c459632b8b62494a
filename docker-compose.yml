# POSTGRES_PASSWORD=... docker compose up --detach --build --scale worker=3
# docker compose exec api credence keys create --workspace pricing --role admin
name: credence

# Docker keeps logs without limit unless told otherwise, and each request writes a line.
x-logging: &logging
  driver: json-file
  options:
    max-size: 50m
    max-file: "5"

x-credence: &credence
  build: .
  environment:
    CREDENCE_DATABASE_URL: postgresql://credence@database/credence
    # Apart from the URL, so that it may hold any character.
    PGPASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD in the environment or in .env}
  logging: *logging
  init: true
  stop_grace_period: 40s
  restart: unless-stopped
  depends_on:
    migrate:
      condition: service_completed_successfully

services:
  database:
    image: postgres:17
    logging: *logging
    environment:
      POSTGRES_USER: credence
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD in the environment or in .env}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "credence"]
      interval: 2s
      retries: 30
    restart: unless-stopped

  migrate:
    <<: *credence
    command: ["migrate"]
    restart: "no"
    healthcheck:
      disable: true
    depends_on:
      database:
        condition: service_healthy

  api:
    <<: *credence
    command: ["serve", "--host", "0.0.0.0", "--no-jobs", "--workers", "2"]
    ports:
      - "${CREDENCE_PUBLISH:-127.0.0.1:8000}:8000"

  worker:
    <<: *credence
    command: ["worker"]
    healthcheck:
      disable: true

volumes:
  database:
