FROM python:3.12.8-slim-bookworm AS base

# numba's cache holds for one kind of CPU, so the kernels are built for one that nearly all machines
# of the architecture can run. Name another with --build-arg CPU=...
FROM base AS for-amd64
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU

FROM base AS for-arm64
ARG CPU=generic
ENV NUMBA_CPU_NAME=$CPU

# BuildKit sets TARGETARCH.
FROM for-${TARGETARCH}
ENV NUMBA_CPU_FEATURES="" PYTHONUNBUFFERED=1 SAFEMARGIN_HOST=0.0.0.0

COPY pyproject.toml README.md /src/
COPY service /src/service
RUN pip install --no-cache-dir '/src[postgres]' && rm -r /src \
    && useradd --uid 10001 --no-create-home safemargin \
    && install -d -o safemargin /operators /ledger /users /tracker

ENV NUMBA_CACHE_DIR=/opt/kernels
RUN safemargin compile && chmod -R a+rX /opt/kernels

USER 10001
ENTRYPOINT ["safemargin"]
CMD ["serve"]
