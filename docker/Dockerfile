# From the root of a checkout:
#   docker build -f docker/Dockerfile -t slabmpi .
#   docker run --rm -v "$PWD:/data" -u "$(id -u):$(id -g)" slabmpi -n 4 solve poisson --output u.h5
ARG DEBIAN=13
FROM debian:${DEBIAN}

COPY pyproject.toml README.md /opt/slabmpi/
COPY scripts /opt/slabmpi/scripts
COPY slabmpi /opt/slabmpi/slabmpi
RUN PIP_NO_CACHE_DIR=1 /opt/slabmpi/scripts/setup --route debian \
    && apt-get clean && rm -rf /var/lib/apt/lists/*

# A user given by number has no home, and Open MPI and Matplotlib want one.
ENV HOME=/tmp
WORKDIR /data
ENTRYPOINT ["/opt/slabmpi/scripts/run"]
