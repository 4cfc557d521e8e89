# From the root of the clone:
#   docker build -f docker/Dockerfile -t dolfinx_frac .
#   docker run --rm -v "$PWD/output:/app/output" dolfinx_frac
#   docker run --rm --shm-size=512m -v "$PWD/output:/app/output" dolfinx_frac \
#       mpirun -n 2 python3 demos/bump.py
ARG DOLFINX_TAG=v0.11.0
FROM dolfinx/dolfinx:${DOLFINX_TAG}

WORKDIR /app
COPY pyproject.toml README.md LICENSE CITATION.cff ./
COPY dolfinx_frac dolfinx_frac
COPY demos demos
RUN python3 -m pip install --no-cache-dir ".[plot]"
# Fills the caches of compiled code. Numba compiles again on a different processor.
RUN python3 demos/bump.py -n 32 --output /tmp/first

CMD ["python3", "demos/bump.py"]
