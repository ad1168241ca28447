# One container:  docker compose up
# With a cluster: WIDECOV_DASK_SCHEDULER=tcp://scheduler:8786 \
#                   docker compose --profile dask up --scale worker=4
# With replicas:  POSTGRES_PASSWORD=... docker compose --profile replicas up proxy

x-image: &image
  build:
    context: .
    args:
      EXTRAS: "[dask,postgres]"
  init: true
  restart: unless-stopped

x-settings: &settings
  WIDECOV_API_KEY: ${WIDECOV_API_KEY:-}
  WIDECOV_API_KEYS: ${WIDECOV_API_KEYS:-}
  WIDECOV_API_KEYS_FILE: ${WIDECOV_API_KEYS_FILE:-} # a path inside the container
  WIDECOV_CORS_ORIGINS: ${WIDECOV_CORS_ORIGINS:-}
  WIDECOV_DASK_SCHEDULER: ${WIDECOV_DASK_SCHEDULER:-}

x-replica: &replica
  <<: *image
  profiles: [replicas]
  environment:
    <<: *settings
    WIDECOV_DATABASE_URL: postgresql://widecov@postgres/widecov
    PGPASSWORD: ${POSTGRES_PASSWORD:-}
  depends_on:
    postgres:
      condition: service_healthy
  stop_grace_period: 40s

services:
  widecov:
    <<: *image
    ports:
      - "127.0.0.1:8000:8000"
    environment: *settings
    volumes:
      - jobs:/data
    stop_grace_period: 40s

  # Whoever reaches the scheduler can run code on the workers, so its port is not published.
  scheduler:
    <<: *image
    profiles: [dask]
    command: ["dask", "scheduler", "--port", "8786", "--no-dashboard"]
    healthcheck:
      disable: true

  worker:
    <<: *image
    profiles: [dask]
    command: ["dask", "worker", "tcp://scheduler:8786", "--nthreads", "1", "--no-dashboard"]
    depends_on: [scheduler]
    healthcheck:
      disable: true

  # Its port is not published. It refuses to start without a password.
  postgres:
    image: postgres:17
    profiles: [replicas]
    restart: unless-stopped
    environment:
      POSTGRES_USER: widecov
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "widecov"]
      interval: 2s
      retries: 30

  replica-1: *replica
  replica-2: *replica

  # Runs jobs and serves no caller. Add more with --scale job-worker=N.
  job-worker:
    <<: *replica
    command: ["widecov", "worker", "--host", "0.0.0.0", "--port", "8000"]

  proxy:
    image: nginx:1.28
    profiles: [replicas]
    restart: unless-stopped
    ports:
      - "127.0.0.1:8080:8080"
    volumes:
      - ./deploy/nginx.conf:/etc/nginx/conf.d/default.conf:ro
    depends_on: [replica-1, replica-2, job-worker]

volumes:
  jobs:
  postgres:
