FROM python:3.12.11-slim-bookworm AS build

# For platforms where a dependency has no wheel. Debian drops old versions, so a pin would break.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY operators operators
COPY schemas schemas
COPY app app
RUN python -m venv /opt/sketchpipe \
    && /opt/sketchpipe/bin/pip install --no-cache-dir '.[avro,protobuf]'


FROM python:3.12.11-slim-bookworm

RUN useradd --uid 10001 --user-group --create-home --no-log-init sketchpipe
COPY --from=build /opt/sketchpipe /opt/sketchpipe
ENV PATH=/opt/sketchpipe/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /home/sketchpipe

EXPOSE 6066
HEALTHCHECK --interval=5s --timeout=10s --start-period=2m CMD ["python", "-c", \
    "import http.client as h; c = h.HTTPConnection('127.0.0.1:6066', timeout=8); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]

ENTRYPOINT ["sketchpipe"]
# Refuses to start without SKETCHPIPE_TOKEN or --allow-unauthenticated.
CMD ["worker", "--http", "0.0.0.0:6066"]
