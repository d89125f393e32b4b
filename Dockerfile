FROM python:3.14-slim

WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY solver solver
COPY building_models building_models
COPY service service
# For PostgreSQL, workers and OpenID Connect: --build-arg EXTRAS=postgres,fleet,oidc
ARG EXTRAS=
RUN python -m venv /opt/zoneflow \
    && /opt/zoneflow/bin/pip install --no-cache-dir --quiet --constraint constraints.txt \
        ".${EXTRAS:+[$EXTRAS]}"
RUN install -d -o 10001 -g 10001 /data

# The code is read-only to the service, so the compiled solver is cached on the volume. It is
# compiled at the first start, for the processor that runs it.
ENV PATH=/opt/zoneflow/bin:$PATH \
    ZONEFLOW_DATABASE_URL=sqlite:////data/zoneflow.db \
    NUMBA_CACHE_DIR=/data/numba-cache
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=30s --timeout=10s --start-period=180s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000, timeout=8); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
CMD ["zoneflow", "serve", "--host", "0.0.0.0", "--port", "8000"]
