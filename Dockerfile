FROM python:3.12-slim AS build
# EXTRAS=[dask] for a server, scheduler or worker on a Dask cluster; [postgres] for replicas.
ARG EXTRAS=
WORKDIR /source
COPY pyproject.toml README.md constraints.txt ./
COPY app app
RUN python -m venv /opt/widecov \
    && /opt/widecov/bin/pip install --no-cache-dir -c constraints.txt ".${EXTRAS}"

FROM python:3.12-slim
RUN useradd --uid 10001 --create-home widecov \
    && install -d -o widecov -g widecov /data
COPY --from=build /opt/widecov /opt/widecov
ENV PATH=/opt/widecov/bin:$PATH WIDECOV_DATA_DIR=/data
USER 10001
WORKDIR /home/widecov
VOLUME /data
EXPOSE 8000
# With no proxy, since one that HTTP_PROXY names could not reach this container's loopback.
HEALTHCHECK --interval=15s --timeout=5s --start-period=20s \
    CMD ["python", "-c", "from urllib.request import *; build_opener(ProxyHandler({})).open('http://127.0.0.1:8000/healthz', timeout=4)"]
CMD ["widecov", "serve", "--host", "0.0.0.0", "--port", "8000"]
