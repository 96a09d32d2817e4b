# Two targets, `cpu` and `cuda`, that run the benchmarks. See docs/container.md.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS common
ENV PATH=/opt/venv/bin:$PATH \
    PYTHONPATH=/opt/benchmarks \
    ELLIPGPU_CACHE_DIR=/tmp/ellipgpu \
    CUPY_CACHE_DIR=/tmp/cupy \
    MPLCONFIGDIR=/tmp/matplotlib
COPY pyproject.toml README.md /opt/source/
COPY ellipgpu /opt/source/ellipgpu
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir "/opt/source[bench]" \
    && useradd --create-home --uid 1000 bench \
    && install --directory --owner bench /results
COPY bench /opt/benchmarks/bench
# The benchmarks write to ./results.
WORKDIR /
ENTRYPOINT ["python", "-m", "bench"]
CMD []

FROM common AS cuda
# CUDA's libraries come as wheels; the driver comes from the host, with --gpus.
ARG CUDA_EXTRA=cuda12
RUN pip install --no-cache-dir "/opt/source[${CUDA_EXTRA}]"
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000

FROM common AS cpu
USER 1000
