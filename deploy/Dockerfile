FROM python:3.12.8-slim-bookworm

# numba's cache holds for one kind of CPU. x86-64-v3 (AVX2) lets the image move between machines.
# On another architecture, build with --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES="" PYTHONUNBUFFERED=1 SAFEMARGIN_HOST=0.0.0.0

COPY pyproject.toml README.md /src/
COPY service /src/service
RUN pip install --no-cache-dir /src && rm -r /src \
    && useradd --uid 10001 --no-create-home safemargin \
    && install -d -o safemargin /operators

ENV NUMBA_CACHE_DIR=/opt/kernels
RUN safemargin compile && chmod -R a+rX /opt/kernels

USER 10001
ENTRYPOINT ["safemargin"]
CMD ["serve"]
