FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY app app
COPY credence credence
COPY alembic alembic
RUN python -m venv /opt/credence && /opt/credence/bin/pip install --no-cache-dir .

FROM python:3.11-slim
RUN useradd --uid 10001 --create-home credence && install -d -o credence /data
COPY --from=build /opt/credence /opt/credence
# The port is open to the network, so nothing is served without a key.
ENV PATH=/opt/credence/bin:$PATH CREDENCE_DATA_DIR=/data CREDENCE_ACCESS=keys
USER 10001
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=20s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000, timeout=4); c.request('GET', '/health/ready'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["credence"]
CMD ["serve", "--host", "0.0.0.0"]
