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
  # Allow for WIDECOV_DRAIN_SECONDS and WIDECOV_SHUTDOWN_SECONDS together.
  stop_grace_period: ${STOP_GRACE_PERIOD:-40s}

# Every setting is passed on from your shell or from .env, apart from WIDECOV_DATA_DIR, which is the
# volume. An empty one counts as unset. A file's path is one inside the container.
x-settings: &settings
  WIDECOV_ADMISSION_WAIT_SECONDS: ${WIDECOV_ADMISSION_WAIT_SECONDS:-}
  WIDECOV_API_KEY: ${WIDECOV_API_KEY:-}
  WIDECOV_API_KEYS: ${WIDECOV_API_KEYS:-}
  WIDECOV_API_KEYS_FILE: ${WIDECOV_API_KEYS_FILE:-}
  WIDECOV_CORS_ORIGINS: ${WIDECOV_CORS_ORIGINS:-}
  WIDECOV_DASK_SCHEDULER: ${WIDECOV_DASK_SCHEDULER:-}
  WIDECOV_DATABASE_URL: ${WIDECOV_DATABASE_URL:-}
  WIDECOV_DATABASE_URL_FILE: ${WIDECOV_DATABASE_URL_FILE:-}
  WIDECOV_DRAIN_SECONDS: ${WIDECOV_DRAIN_SECONDS:-}
  WIDECOV_JOB_RETENTION_DAYS: ${WIDECOV_JOB_RETENTION_DAYS:-}
  WIDECOV_LOG_LEVEL: ${WIDECOV_LOG_LEVEL:-}
  WIDECOV_MAX_BODY_BYTES: ${WIDECOV_MAX_BODY_BYTES:-}
  WIDECOV_MAX_DENSE_VARIABLES: ${WIDECOV_MAX_DENSE_VARIABLES:-}
  WIDECOV_MAX_JSON_DEPTH: ${WIDECOV_MAX_JSON_DEPTH:-}
  WIDECOV_MAX_JSON_VARIABLES: ${WIDECOV_MAX_JSON_VARIABLES:-}
  WIDECOV_MAX_MODEL_BYTES: ${WIDECOV_MAX_MODEL_BYTES:-}
  WIDECOV_MAX_QUEUED_JOBS: ${WIDECOV_MAX_QUEUED_JOBS:-}
  WIDECOV_MAX_REQUEST_OPERATIONS: ${WIDECOV_MAX_REQUEST_OPERATIONS:-}
  WIDECOV_MAX_SIMULATION_CELLS: ${WIDECOV_MAX_SIMULATION_CELLS:-}
  WIDECOV_MAX_SIMULATION_OPERATIONS: ${WIDECOV_MAX_SIMULATION_OPERATIONS:-}
  WIDECOV_MAX_SIMULATION_SAMPLES: ${WIDECOV_MAX_SIMULATION_SAMPLES:-}
  WIDECOV_MAX_SIMULATION_TRIALS: ${WIDECOV_MAX_SIMULATION_TRIALS:-}
  WIDECOV_MAX_SIMULATION_VARIABLES: ${WIDECOV_MAX_SIMULATION_VARIABLES:-}
  WIDECOV_MAX_SPEC_BYTES: ${WIDECOV_MAX_SPEC_BYTES:-}
  WIDECOV_MAX_TRIAL_OPERATIONS: ${WIDECOV_MAX_TRIAL_OPERATIONS:-}
  WIDECOV_MEMORY_BUDGET_BYTES: ${WIDECOV_MEMORY_BUDGET_BYTES:-}
  WIDECOV_QUEUE_WAIT_SECONDS: ${WIDECOV_QUEUE_WAIT_SECONDS:-}
  WIDECOV_ROOT_PATH: ${WIDECOV_ROOT_PATH:-}
  WIDECOV_SERVERS_PER_MACHINE: ${WIDECOV_SERVERS_PER_MACHINE:-}
  WIDECOV_SHUTDOWN_SECONDS: ${WIDECOV_SHUTDOWN_SECONDS:-}
  WIDECOV_SIMULATION_WORKERS: ${WIDECOV_SIMULATION_WORKERS:-}
  WIDECOV_STALL_SECONDS: ${WIDECOV_STALL_SECONDS:-}
  WIDECOV_THREADS: ${WIDECOV_THREADS:-}

x-replica: &replica
  <<: *image
  profiles: [replicas]
  environment:
    <<: *settings
    WIDECOV_DATABASE_URL: ${WIDECOV_DATABASE_URL:-postgresql://widecov@postgres/widecov}
    # Two replicas and a worker divide the host's memory. Raise this when you scale the workers.
    WIDECOV_SERVERS_PER_MACHINE: ${WIDECOV_SERVERS_PER_MACHINE:-3}
    PGPASSWORD: ${POSTGRES_PASSWORD:-}
  depends_on:
    postgres:
      condition: service_healthy

services:
  widecov:
    <<: *image
    ports:
      - "127.0.0.1:8000:8000"
    environment: *settings
    volumes:
      - jobs:/data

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
    # Dask would give one thread only its share of the memory. The server's budget is the limit.
    command:
      ["dask", "worker", "tcp://scheduler:8786", "--nthreads", "1", "--memory-limit", "0", "--no-dashboard"]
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
