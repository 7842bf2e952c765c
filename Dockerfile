FROM python:3.12-slim-bookworm AS build
RUN python -m venv /opt/packwatch
COPY pyproject.toml README.md /source/
COPY migrations /source/migrations
COPY service /source/service
RUN /opt/packwatch/bin/pip install --no-cache-dir "/source[apprise]"

FROM python:3.12-slim-bookworm
# dialout owns serial adapters, where the host numbers it 20 as Debian does. Elsewhere see docs/running.md.
RUN useradd --system --uid 10001 --no-create-home --groups dialout packwatch && install -d -o packwatch /data
COPY --from=build /opt/packwatch /opt/packwatch
# Inside a container the daemon must listen on every address. It then refuses to start unless it is given
# PACKWATCH_SERVER__TOKEN or PACKWATCH_SERVER__ALLOW_UNAUTHENTICATED=true.
ENV PATH=/opt/packwatch/bin:$PATH \
    PACKWATCH_DATA_DIR=/data \
    PACKWATCH_SERVER__HOST=0.0.0.0 \
    XDG_CACHE_HOME=/data/cache
USER 10001
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=30s --timeout=5s --start-period=3m \
    CMD ["python", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8080/healthz', timeout=4)"]
ENTRYPOINT ["packwatch"]
CMD ["demo"]
