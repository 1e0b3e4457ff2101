# Build from the checkout's root:  docker build -f docker/Dockerfile -t pmor .
# BASE is any Debian or Ubuntu image whose release packages petsc4py.
ARG BASE=debian:12-slim

FROM ${BASE} AS wheel
# The release fixes the versions, and pins would tie this file to one BASE.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        python3-pip python3-setuptools python3-wheel \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY pyproject.toml README.md ./
COPY pmor_parallel pmor_parallel
RUN pip3 wheel --no-cache-dir --no-index --no-deps --no-build-isolation --wheel-dir /wheel . \
    && pip3 install --no-cache-dir --no-index --no-deps --target /package /wheel/*.whl
# SERVICE=1 adds what `pmor serve` needs. Debian's releases of it are too old.
ARG SERVICE=
RUN if [ -n "$SERVICE" ]; then \
        pip3 install --no-cache-dir --target /package \
            'fastapi>=0.115' 'uvicorn>=0.30' 'python-multipart>=0.0.18' 'psutil>=5'; \
    fi

FROM ${BASE}
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        python3-petsc4py python3-slepc4py python3-petsc4py-real python3-slepc4py-real \
        python3-mpi4py python3-scipy python3-threadpoolctl python3-h5py python3-matplotlib \
        openmpi-bin libopenblas0-pthread \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home pmor \
    && install -d -o pmor /data
COPY --from=wheel /package /usr/lib/python3/dist-packages
RUN ln -s /usr/lib/python3/dist-packages/bin/pmor /usr/local/bin/pmor
USER 10001
WORKDIR /data
ENTRYPOINT ["pmor"]
CMD ["--help"]
