# One container:  docker compose up
# With a cluster: WIDECOV_DASK_SCHEDULER=tcp://scheduler:8786 \
#                   docker compose --profile dask up --scale worker=4

x-image: &image
  build:
    context: .
    args:
      EXTRAS: "[dask]"
  init: true
  restart: unless-stopped

services:
  widecov:
    <<: *image
    ports:
      - "127.0.0.1:8000:8000"
    environment:
      WIDECOV_API_KEYS: ${WIDECOV_API_KEYS:-}
      WIDECOV_DASK_SCHEDULER: ${WIDECOV_DASK_SCHEDULER:-}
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

volumes:
  jobs:
