# scrubd as a container. `make image` builds it, and compose.yaml runs it.

ARG BASE=debian:13-slim

FROM ${BASE} AS system
# After Python's libraries come smartctl, the tools that name files, and tini.
RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends \
        apprise ca-certificates libgmp10 python3 python3-chardet python3-click python3-crc32c \
        python3-humanfriendly python3-jinja2 python3-prometheus-client python3-psutil \
        python3-rich python3-sdnotify python3-yaml tzdata \
        smartmontools dmsetup e2fsprogs xfsprogs tini >/dev/null \
    && apt-get clean && rm -rf /var/lib/apt/lists/*

# Debian has no pySMART, and the image has no use for pip.
FROM system AS pysmart
COPY packaging/pysmart.txt /
RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends \
        python3-pip >/dev/null \
    && pip install --quiet --root-user-action ignore --no-deps --only-binary :all: \
        --require-hashes --requirement /pysmart.txt --target /pysmart

FROM system
COPY --from=pysmart /pysmart /usr/share/scrubd/python
COPY scrubd /usr/share/scrubd/python/scrubd
COPY packaging/debian/bin /usr/bin
COPY packaging/hooks /usr/share/scrubd/hooks
COPY packaging/container/scrubd.yaml /etc/scrubd.yaml
# The root is read-only when it runs, so Python could not keep what it compiles.
RUN python3 -m compileall -q /usr/share/scrubd/python \
    && mkdir -p /etc/scrubd.d /run/scrubd && mkdir -m 700 /var/lib/scrubd

# With this, scrubd knows that it cannot see the host's programs, and gives flags in its hints.
ENV SCRUBD_CONTAINER=1 PYTHONPATH=/usr/share/scrubd/python LANG=C.UTF-8
EXPOSE 19197
# It fails when the daemon is dead or frozen, or can read no disk. A bad sector does not fail it.
HEALTHCHECK --interval=1m --timeout=30s --start-period=1m \
    CMD ["python3", "-P", "-m", "scrubd.host.health_check"]
# tini passes signals on, and reaps what a hook or a killed search leaves behind.
ENTRYPOINT ["tini", "--", "scrubd"]
CMD ["run"]
