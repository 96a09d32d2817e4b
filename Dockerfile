# Two targets, `cpu` and `cuda`, that run the benchmarks. See docs/container.md.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS common
# Caches hold code, so they stay out of /tmp, where any user could put some. /results belongs to
# whoever runs the image. CuPy needs a folder, but does not check who wrote it: it keeps nothing there.
ENV PATH=/opt/venv/bin:$PATH \
    PYTHONPATH=/opt/benchmarks \
    ELLIPGPU_CACHE_DIR=/results/.cache/ellipgpu \
    MPLCONFIGDIR=/results/.cache/matplotlib \
    CUPY_CACHE_DIR=/results/.cache/cupy \
    CUPY_CACHE_IN_MEMORY=1
COPY pyproject.toml README.md /opt/source/
COPY ellipgpu /opt/source/ellipgpu
COPY hooks /opt/source/hooks
# The build compiles the kernels. Its cache stays out of /results, and serves the cuda target's build.
RUN python3 -m venv /opt/venv \
    && ELLIPGPU_CACHE_DIR=/opt/source/cache pip install --no-cache-dir "/opt/source[bench]" \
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
RUN ELLIPGPU_CACHE_DIR=/opt/source/cache pip install --no-cache-dir "/opt/source[${CUDA_EXTRA}]"
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000

FROM common AS cpu
USER 1000
